//! `covenant committee`, and the part of `init` that both daemons share.

use std::path::{Path, PathBuf};

use bitcoin::Network;
use covenant_config::committee_edit::{self, Founders, RollCallSettings};
use covenant_config::{BitcoinConfig, Card, read_committee};
use covenant_protocol::{Committee, Height, Terms};
use serde_json::json;

use crate::bitcoin_args::BitcoinArgs;
use crate::node::config_path;
use crate::output::{Reply, Usage, facts, note, shown, table};
use crate::values;

#[derive(clap::Args)]
pub(crate) struct InitArgs {
    /// The node's private folder
    #[arg(long, value_name = "DIR")]
    pub(crate) dir: PathBuf,
    /// Where the committee file will be [default: committee.toml in that folder]
    #[arg(long, value_name = "FILE")]
    committee: Option<PathBuf>,
    /// Use the key that the folder has, and make only the files that are missing
    #[arg(long)]
    keep_key: bool,
    /// Keep the seed under a passphrase
    #[arg(long, conflicts_with = "keep_key")]
    encrypt: bool,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

impl InitArgs {
    pub(crate) fn apply(
        &self,
        committee: &mut PathBuf,
        bitcoin: &mut BitcoinConfig,
    ) -> anyhow::Result<()> {
        if let Some(path) = &self.committee {
            *committee = config_path(path)?;
        }
        self.bitcoin.apply(bitcoin)?;
        if let Some(cookie) = &bitcoin.cookie {
            // Only to refuse a path that a config file cannot hold.
            config_path(cookie)?;
        }
        Ok(())
    }

    /// Whether the folder has the seed that `init` is to use.
    pub(crate) fn prepare_seed(&self) -> anyhow::Result<bool> {
        if self.encrypt {
            covenant_config::create_encrypted_seed(&self.dir.join("seed"))?;
        }
        Ok(self.keep_key || self.encrypt)
    }

    /// Whether the folder has a seed although `init` was to make one.
    pub(crate) fn finds_unexpected_seed(&self) -> bool {
        !self.keep_key && self.dir.join("seed").exists()
    }

    /// Only the card goes to standard output, so that it can be redirected.
    pub(crate) fn reply(&self, card: &Card, config: &Path, role: &str) -> Reply {
        let committee = self
            .committee
            .clone()
            .unwrap_or_else(|| self.dir.join("committee.toml"));
        note(format_args!(
            "Back up {}. Once the committee file is at {}, start with:\n  covenant {role} run --config {}",
            shown(&self.dir.join("seed")),
            shown(&committee),
            shown(config)
        ));
        Reply::new(card, card.render())
    }
}

pub(crate) fn rotated(card: &Card) -> Reply {
    note(
        "Put this card into the committee file with `covenant committee update`, and restart with the new file. The id stays.",
    );
    Reply::new(card, card.render())
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Write a committee file from the members' and the coordinator's cards
    #[command(
        after_help = "Example:\n  covenant committee create --network regtest --out committee.toml hub.card alpha.card beta.card gamma.card"
    )]
    Create(CreateArgs),
    /// Write a copy of a committee file with new transport keys or coordinators, and the same id
    #[command(
        after_help = "Example:\n  covenant committee update committee.toml new.card --out updated.toml"
    )]
    Update {
        /// The committee file
        file: PathBuf,
        /// A member's card replaces its own. A coordinator's replaces the one at its address, or is added
        #[arg(value_name = "CARD", required_unless_present = "remove")]
        cards: Vec<PathBuf>,
        /// Leave out the coordinator at this address
        #[arg(long, value_name = "HOST:PORT")]
        remove: Vec<String>,
        /// The file to write
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Write a copy of a committee file with an end, and the same id
    #[command(
        after_help = "Example:\n  covenant committee retire committee.toml --end-height 950000 --out retired.toml"
    )]
    Retire {
        /// The committee file
        file: PathBuf,
        /// The last block in which a bond can be funded. Every verifier must have the file by then
        #[arg(long, value_name = "HEIGHT", value_parser = values::height)]
        end_height: Height,
        /// The file to write
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Print a committee's id, members and terms
    #[command(after_help = "Example:\n  covenant committee show committee.toml")]
    Show {
        /// The committee file
        file: Option<PathBuf>,
        /// The same, as a flag
        #[arg(
            long,
            value_name = "FILE",
            env = "COVENANT_COMMITTEE",
            required_unless_present = "file"
        )]
        committee: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
pub(crate) struct CreateArgs {
    /// The cards that `init` printed
    #[arg(required = true, value_name = "CARD")]
    cards: Vec<PathBuf>,
    /// bitcoin, testnet, testnet4, signet or regtest
    #[arg(long, value_parser = values::network)]
    network: Network,
    /// The committee file to write. Edit its terms before anyone uses it
    #[arg(long, value_name = "FILE", default_value = "committee.toml")]
    out: PathBuf,
    /// The first block whose records count [default: the node's tip; without a node on regtest, 0]
    #[arg(long, value_name = "HEIGHT", value_parser = values::height)]
    start_height: Option<Height>,
    /// Fewer members than this sign nothing [default: a majority]
    #[arg(long, value_name = "N")]
    min_members: Option<u16>,
    /// 2 has roll calls, and offences that expire. Choose 1 if any member, coordinator or verifier runs the first release, which reads no other
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=2))]
    format: u8,
    /// The blocks in which a member must answer a roll call, and so mend an outage [default and least: 24]
    #[arg(long, value_name = "N")]
    roll_call_blocks: Option<u16>,
    /// The size that a roll call pays each member for, at least 400 [default: 600]
    #[arg(long, value_name = "N")]
    roll_call_vbytes: Option<u16>,
    /// Only offences in this many last blocks double a member's back-off [default: 26208]
    #[arg(long, value_name = "N")]
    offence_memory_blocks: Option<u32>,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

impl CreateArgs {
    /// The settings of format 2, or `None` for format 1.
    fn roll_calls(&self) -> Result<Option<RollCallSettings>, Usage> {
        let settings = RollCallSettings {
            roll_call_blocks: self.roll_call_blocks,
            roll_call_vbytes: self.roll_call_vbytes,
            offence_memory_blocks: self.offence_memory_blocks,
        };
        if self.format >= 2 {
            return Ok(Some(settings));
        }
        match settings.first_given() {
            Some(name) => {
                let flag = name.replace('_', "-");
                Err(Usage(format!(
                    "--{flag} needs format 2; leave out either it or --format 1"
                )))
            }
            None => Ok(None),
        }
    }
}

pub(crate) async fn run(command: Command) -> anyhow::Result<Reply> {
    match command {
        Command::Create(args) => create(args).await,
        Command::Update {
            file,
            cards,
            remove,
            out,
        } => {
            let committee = committee_edit::update(&read_committee(&file)?, &cards, &remove)?;
            save(&committee, &out)
        }
        Command::Retire {
            file,
            end_height,
            out,
        } => {
            let committee = committee_edit::retire(read_committee(&file)?, end_height)?;
            save(&committee, &out)
        }
        Command::Show { file, committee } => {
            let path = file.or(committee).unwrap_or_default();
            Ok(show(&read_committee(&path)?))
        }
    }
}

async fn create(args: CreateArgs) -> anyhow::Result<Reply> {
    let roll_calls = args.roll_calls()?;
    let founders = Founders::read(&args.cards)?;
    let node = args.bitcoin.optional(args.network).await?;
    let start_height = match (args.start_height, node) {
        (Some(height), _) => height,
        (None, Some(node)) => node.info().await?.tip.height,
        (None, None) => committee_edit::start_without_node(args.network).ok_or_else(|| {
            Usage("give --start-height, or a node (--bitcoin-rpc) to take it from".into())
        })?,
    };
    let committee = founders.form(args.network, start_height, args.min_members, roll_calls)?;
    save(&committee, &args.out)
}

fn save(committee: &Committee, out: &Path) -> anyhow::Result<Reply> {
    committee_edit::save(committee, out)?;
    note(format_args!(
        "Wrote {}. Send it to every member, and compare the id over a channel that you trust.",
        shown(out)
    ));
    Ok(show(committee))
}

fn describe_format(committee: &Committee) -> String {
    let format = committee.format();
    match committee.roll_call_rules() {
        Some(_) => format!("{format}, which the first release cannot read"),
        None => format!("{format}, without roll calls; offences never expire"),
    }
}

fn show(committee: &Committee) -> Reply {
    let Terms {
        network,
        start_height,
        policy,
        fallback,
    } = committee.terms();
    let mut rows = vec![
        ("Committee id", committee.id().to_string()),
        ("Format", describe_format(committee)),
        ("Network", format!("{network}, from block {start_height}")),
        (
            "Stake",
            format!("{} to {} sat", policy.min_stake_sat, policy.max_stake_sat),
        ),
        (
            "Lock",
            format!(
                "{} to {} blocks",
                policy.min_lock_blocks, policy.max_lock_blocks
            ),
        ),
        (
            "Unbonding",
            format!(
                "{} to {} blocks",
                policy.min_unbonding_blocks, policy.max_unbonding_blocks
            ),
        ),
        (
            "Fee",
            format!("{} to {} sat", policy.min_fee_sat, policy.max_fee_sat),
        ),
        (
            "Signers",
            format!(
                "at least {} of {}",
                fallback.min_members,
                committee.members().len()
            ),
        ),
        (
            "Windows",
            format!(
                "{} blocks to commit, {} to sign, {} confirmations",
                fallback.commit_blocks, fallback.sign_blocks, fallback.confirmations
            ),
        ),
    ];
    if let Some(rules) = committee.roll_call_rules() {
        let roll_call = format!(
            "{} blocks to answer, and pay for {} vB",
            rules.roll_call_blocks, rules.roll_call_vbytes
        );
        rows.push(("Roll call", roll_call));
        let memory = format!(
            "double the back-off for {} blocks",
            rules.offence_memory_blocks
        );
        rows.push(("Offences", memory));
    }
    if let Some(end) = committee.end_height() {
        let meaning = format!("a bond that is funded after block {end} never counts");
        rows.push(("Retired", meaning));
    }
    for entry in committee.coordinators() {
        let listing = format!("{} {}", entry.address, entry.transport_key);
        rows.push(("Coordinator", listing));
    }
    let members = table(
        committee
            .members()
            .iter()
            .map(|member| [member.name.to_string(), member.identity.to_string()]),
    );
    let json = json!({
        "id": committee.id(),
        "format": committee.format(),
        "network": network,
        "start_height": start_height,
        "end_height": committee.end_height(),
        "policy": policy,
        "fallback": fallback,
        "roll_call": committee.roll_call_rules(),
        "members": committee.members(),
        "coordinators": committee.coordinators(),
    });
    Reply::new(json, format!("{}\n{members}", facts(rows)))
}
