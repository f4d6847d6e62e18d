//! The top of the command line. Each command's flags stand with its code.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use crate::{
    audit, bond, committee, consumer, coordinator, demo, devnet, key, node, plan, signer, validator,
};

/// A covenant committee signing service for Bitcoin staking.
#[derive(Parser)]
#[command(name = "covenant", version, after_help = AFTER_HELP)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
    /// Print one JSON value on standard output
    #[arg(long, global = true, display_order = 100)]
    json: bool,
    /// Log more
    #[arg(long, short, global = true, display_order = 101)]
    pub(crate) verbose: bool,
    /// How to log to standard error
    #[arg(
        long,
        global = true,
        display_order = 102,
        value_name = "FORMAT",
        default_value = "text",
        env = "COVENANT_LOG_FORMAT"
    )]
    pub(crate) log_format: crate::logging::LogFormat,
    /// The passphrase of encrypted keys [default: the systemd credential `passphrase`, or a prompt]
    #[arg(
        long,
        global = true,
        display_order = 103,
        value_name = "FILE",
        env = "COVENANT_PASSPHRASE_FILE"
    )]
    pub(crate) passphrase_file: Option<PathBuf>,
}

const AFTER_HELP: &str = "Examples:
  covenant demo
  covenant bond verify package.json --committee committee.toml

Exit status: 0 success, 1 a refusal or failed check, 2 a wrong call.";

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Show a committee at work from start to end, in a few seconds
    #[command(after_help = "Example:\n  covenant demo --members 5")]
    Demo(demo::Args),
    /// Run a committee on this machine until Ctrl-C
    #[command(after_help = "Example:\n  covenant devnet --dir devnet --block-time 1s")]
    Devnet(devnet::Args),
    /// Set up and run a member's signer
    #[command(subcommand)]
    Signer(signer::Command),
    /// Set up and run a coordinator
    #[command(subcommand)]
    Coordinator(coordinator::Command),
    /// Form a committee, or look at one
    #[command(subcommand)]
    Committee(committee::Command),
    /// Request, check, fund and spend a bond
    Bond(Box<bond::Args>),
    /// Read a committee's roster and verdicts from Bitcoin
    #[command(
        after_help = "Example:\n  covenant audit --committee committee.toml --bitcoin-rpc 127.0.0.1:8332 --bitcoin-cookie ~/.bitcoin/.cookie"
    )]
    Audit(audit::Args),
    /// Describe a chain that bonds are to secure
    #[command(subcommand)]
    Consumer(consumer::Command),
    /// Set up and run a validator beside a CometBFT node
    #[command(subcommand)]
    Validator(validator::Command),
    /// Set up and run a finality node, or check a proof
    #[command(subcommand)]
    Finality(node::FinalityCommand),
    /// Set up and run a watchtower, which slashes cheats
    #[command(subcommand)]
    Watchtower(node::WatchtowerCommand),
    /// Reckon the unbonding delay and the yearly cost of timestamps, and the cost of a fallback
    #[command(
        after_help = "Example:\n  covenant plan --interval 1h --inclusion 1h --fee-rate 2.01 --price 75825"
    )]
    Plan(plan::Args),
    /// Work with finality votes by hand
    #[command(subcommand)]
    Eots(consumer::EotsCommand),
    /// Encrypt or decrypt a seed or key file
    #[command(subcommand)]
    Key(key::Command),
    /// Print completions for a shell
    #[command(after_help = "Example:\n  source <(covenant completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the man pages
    #[command(after_help = "Example:\n  covenant manual --dir ~/.local/share/man/man1")]
    Manual {
        /// The folder to write them to
        #[arg(long)]
        dir: PathBuf,
    },
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    const KEY: &str = "79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798";
    const ADDRESS: &str = "bcrt1qw508d6qejxtdg4y5r3zarvary0c5xw7kygt080";

    /// The calls that a command's help shows, with a value for each shell variable.
    fn examples(command: &clap::Command) -> Vec<String> {
        let help = command.get_after_help().map(ToString::to_string);
        let help = help.unwrap_or_default().replace("\\\n", " ");
        let mut examples = Vec::new();
        for line in help.lines() {
            let Some(start) = line.find("covenant ") else {
                continue;
            };
            let example = line[start..]
                .trim_end_matches(')')
                .replace("$KEY", KEY)
                .replace("$ID", KEY)
                .replace("$OWNER", KEY)
                .replace("$ADDRESS", ADDRESS);
            examples.push(example);
        }
        examples
    }

    fn check_examples(command: &clap::Command) {
        let examples = examples(command);
        assert!(
            command.has_subcommands() || !examples.is_empty(),
            "{} has no example",
            command.get_name()
        );
        for example in examples {
            let words = example.split_whitespace().take_while(|word| *word != ">");
            if let Err(error) = Cli::try_parse_from(words) {
                panic!("{example}: {error}");
            }
        }
        for subcommand in command.get_subcommands() {
            check_examples(subcommand);
        }
    }

    #[test]
    fn every_command_has_examples_that_parse() {
        check_examples(&Cli::command());
    }
}
