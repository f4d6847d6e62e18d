//! `covenant demo`: a real committee, from its start to its last verdict. Every line is read back
//! from it.

mod bonds;
mod cheat;
mod fallback;
mod standby;

use std::sync::Arc;
use std::time::{Duration, Instant};

use covenant_devnet::{Devnet, Options};
use covenant_staker::{Coordinator, Verifier};
use serde::Serialize;
use serde_json::json;

use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Output, Reply};
use crate::shutdown;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many signers
    #[arg(long, value_name = "N", default_value_t = 9, value_parser = clap::value_parser!(u16).range(1..=1000))]
    members: u16,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

#[derive(Serialize)]
struct Act {
    title: &'static str,
    lines: Vec<String>,
}

/// The devnet that the demo runs on, and what has been told of it so far.
struct Demo<'a> {
    devnet: &'a mut Devnet,
    coordinator: Coordinator,
    verifier: Verifier,
    output: Output,
    acts: Vec<Act>,
    /// The key that the cheat's double vote gave away.
    extracted: Option<covenant_protocol::IdentityKey>,
}

impl Demo<'_> {
    fn act(&mut self, title: &'static str) {
        let gap = if self.acts.is_empty() { "" } else { "\n" };
        _ = self.output.print(&Reply::new(
            (),
            format!("{gap}{}. {title}", self.acts.len() + 1),
        ));
        self.acts.push(Act {
            title,
            lines: Vec::new(),
        });
    }

    fn say(&mut self, line: String) {
        _ = self.output.print(&Reply::new((), format!("   {line}")));
        if let Some(act) = self.acts.last_mut() {
            act.lines.push(line);
        }
    }
}

/// The head of a hash, which is enough to tell it from the others here.
fn short(hash: impl ToString) -> String {
    hash.to_string().chars().take(12).chain(['…']).collect()
}

pub(crate) async fn run(args: Args, output: Output) -> anyhow::Result<Reply> {
    let began = Instant::now();
    let stop = shutdown::watch(false)?;
    let dir = tempfile::Builder::new()
        .prefix("covenant-demo-")
        .tempdir()?;
    let mut options = Options::new(std::env::current_exe()?, args.members);
    options.node = args.bitcoin.access();
    options.coordinator.challenge_after = Duration::from_secs(1);
    // Not interrupted: it is short, and starts no process.
    let mut devnet = Devnet::prepare(dir.path(), &options).await?;
    let outcome = tokio::select! {
        biased;
        () = stop => Err(anyhow::anyhow!("interrupted")),
        acts = play(&mut devnet, options.node.is_some(), output) => acts,
    };
    devnet.shut_down().await;
    dir.close()?;
    let acts = outcome?;
    let seconds = began.elapsed().as_secs_f64();
    Ok(Reply::new(
        json!({"acts": acts, "seconds": seconds}),
        format!("\nDone in {seconds:.1} s. The processes are stopped and their files removed."),
    ))
}

async fn play(devnet: &mut Devnet, on_core: bool, output: Output) -> anyhow::Result<Vec<Act>> {
    devnet.start().await?;
    let coordinator = Coordinator::new(&devnet.manifest().coordinator_url)?;
    let verifier = Verifier::with_node(Arc::clone(devnet.committee()), devnet.node().clone(), None);
    let mut demo = Demo {
        devnet,
        coordinator,
        verifier,
        output,
        acts: Vec::new(),
        extracted: None,
    };

    demo.act("A committee starts");
    let status = demo.coordinator.committee().await?;
    let connected = status
        .members
        .iter()
        .filter(|member| member.connected)
        .count();
    demo.say(format!(
        "{connected} signer processes are connected to the coordinator over QUIC, as committee {}",
        short(status.id)
    ));
    let chain = if on_core {
        "your regtest node"
    } else {
        "embedded, with Bitcoin Core's script interpreter"
    };
    demo.say(format!(
        "The chain is {chain}, at block {}",
        status.height.unwrap_or_default()
    ));

    bonds::slash(&mut demo).await?;
    bonds::unbond(&mut demo).await?;
    let outage = standby::play(&mut demo).await?;
    fallback::play(&mut demo, outage).await?;
    Ok(demo.acts)
}
