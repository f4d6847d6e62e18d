//! `covenant audit`.

mod text;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use covenant_auditor::{AuditServer, audit_with};
use covenant_chain::Follower;
use covenant_config::{BitcoinConfig, read_committees};
use covenant_protocol::Committee;
use serde_json::json;

use crate::bitcoin_args::{BitcoinArgs, CacheArgs};
use crate::output::{Output, Reply, note};
use crate::progress::Progress;
use crate::{escape, shutdown, values};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The committee file. Give it once for each committee
    #[arg(long, value_name = "FILE", env = "COVENANT_COMMITTEE", required = true)]
    committee: Vec<PathBuf>,
    /// Serve a web page that follows the chain, such as 127.0.0.1:8080
    #[arg(long, value_name = "ADDRESS")]
    serve: Option<String>,
    /// Take the node for stale when its newest block is older than this, or never with "off" [default: 3h]
    #[arg(long, value_name = "TIME", value_parser = max_tip_age)]
    max_tip_age: Option<MaxTipAge>,
    #[command(flatten)]
    cache: CacheArgs,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

/// The value of `--max-tip-age`, which is `None` for "off".
#[derive(Clone, Copy)]
struct MaxTipAge(Option<Duration>);

fn max_tip_age(text: &str) -> Result<MaxTipAge, &'static str> {
    if text.trim().eq_ignore_ascii_case("off") {
        return Ok(MaxTipAge(None));
    }
    match values::duration(text) {
        Ok(age) if age.as_secs() > 0 => Ok(MaxTipAge(Some(age))),
        _ => Err("expected a time from a second to a year, such as 2h, or \"off\""),
    }
}

impl Args {
    fn bitcoin_config(&self) -> BitcoinConfig {
        let mut config = BitcoinConfig::default();
        if let Some(MaxTipAge(age)) = self.max_tip_age {
            config.max_tip_age = age;
        }
        config
    }
}

pub(crate) async fn run(args: Args, output: Output) -> anyhow::Result<Reply> {
    let committees = read_committees(&args.committee)?;
    match &args.serve {
        Some(address) => serve(&args, committees, address, output).await,
        None => report(&args, committees).await,
    }
}

async fn report(args: &Args, committees: Vec<Committee>) -> anyhow::Result<Reply> {
    let config = args.bitcoin_config();
    let mut reports = Vec::new();
    for committee in committees {
        let node = args.bitcoin.required(committee.terms().network).await?;
        let cache = args.cache.index(committee.id())?;
        let report = audit_with(node, committee, cache.as_deref(), &config, Progress::scan());
        reports.push(report.await?);
    }
    // The committees share a node, so most problems would be told once for each.
    let problems = reports.iter().flat_map(|report| report.problems.values());
    for problem in problems.collect::<BTreeSet<_>>() {
        note(format_args!("Warning: {}", escape::line(problem)));
    }
    let json = if args.committee.len() == 1 {
        json!(reports[0])
    } else {
        json!({"committees": reports})
    };
    let texts: Vec<_> = reports.iter().map(text::describe).collect();
    Ok(Reply::new(json, texts.join("\n\n")))
}

async fn serve(
    args: &Args,
    committees: Vec<Committee>,
    address: &str,
    output: Output,
) -> anyhow::Result<Reply> {
    let resolved = tokio::net::lookup_host(address).await.ok();
    let address = resolved
        .and_then(|mut addresses| addresses.next())
        .context("cannot listen on the --serve address: expected host:port")?;
    let ids: Vec<_> = committees.iter().map(Committee::id).collect();
    let mut server = AuditServer::bind(address, &ids, args.bitcoin_config()).await?;
    let mut shutdown = std::pin::pin!(shutdown::watch(false)?);
    // The first scan can take hours, and a stop during it is as orderly as a later one.
    let followers = tokio::select! {
        followers = server.start(scan(args, committees)) => followers?,
        () = &mut shutdown => return Ok(Reply::default()),
    };
    let url = format!("http://{}", server.address());
    _ = output.print(&Reply::new(json!({"url": url}), format!("Serving {url}")));
    server.run(followers, shutdown).await?;
    Ok(Reply::default())
}

async fn scan(args: &Args, committees: Vec<Committee>) -> anyhow::Result<Vec<Follower>> {
    let mut followers = Vec::new();
    for committee in committees {
        let node = args.bitcoin.required(committee.terms().network).await?;
        let cache = args.cache.index(committee.id())?;
        let (follower, _tip) =
            covenant_auditor::scan(node, committee, cache.as_deref(), Progress::scan()).await?;
        followers.push(follower);
    }
    Ok(followers)
}
