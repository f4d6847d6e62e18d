//! `covenant audit`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use covenant_auditor::{ChallengeReport, Report};
use covenant_chain::Follower;
use covenant_config::read_committee;
use serde_json::json;

use crate::bitcoin_args::{BitcoinArgs, CacheArgs};
use crate::output::{Output, Reply, table};
use crate::progress::Progress;
use crate::shutdown;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The committee file
    #[arg(long, value_name = "FILE", env = "COVENANT_COMMITTEE")]
    committee: PathBuf,
    /// Serve a web page that follows the chain, such as 127.0.0.1:8080
    #[arg(long, value_name = "ADDRESS")]
    serve: Option<String>,
    #[command(flatten)]
    cache: CacheArgs,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

pub(crate) async fn run(args: Args, output: Output) -> anyhow::Result<Reply> {
    let committee = Arc::new(read_committee(&args.committee)?);
    let node = args.bitcoin.required(committee.terms().network).await?;
    let listener = match &args.serve {
        Some(address) => Some(
            tokio::net::TcpListener::bind(address).await.context("cannot listen on the --serve address")?,
        ),
        None => None,
    };
    let (index, start) = (args.cache.index(committee.id())?, committee.terms().start_height);
    let mut follower = Follower::open_cache(node, committee, index.as_deref()).await?;
    let tip = follower.sync(Progress::scan()).await?;
    let Some(listener) = listener else {
        anyhow::ensure!(
            tip.height.next() >= start,
            "the committee starts at block {start}, and the node is only at {}",
            tip.height
        );
        let report = Report::new(&follower);
        follower.close().await;
        return Ok(Reply::new(&report, describe(&report)));
    };
    let (address, stop): (SocketAddr, _) = (listener.local_addr()?, shutdown::watch(false)?);
    _ = output
        .print(&Reply::new(json!({"url": format!("http://{address}")}), format!("Serving http://{address}")));
    tokio::select! {
        served = covenant_auditor::serve(follower, listener) => served?,
        () = stop => {}
    }
    Ok(Reply::default())
}

fn describe(report: &Report) -> String {
    let standing = report.members.iter().map(|member| {
        let suspension = report.suspended.iter().find(|suspended| suspended.name == member.name);
        let standing = suspension
            .map_or("active".to_owned(), |s| format!("suspended; may rejoin from block {}", s.until_height));
        [member.name.to_string(), member.offences.len().to_string(), standing]
    });
    let roster = table([["MEMBER", "OFFENCES", "STANDING"].map(str::to_owned)].into_iter().chain(standing));
    let (active, all, min) = (report.roster.len(), report.members.len(), report.min_members);
    let challenges: String = report.challenges.iter().map(describe_challenge).collect();
    format!(
        "Committee {} at block {}\n{active} of {all} members are on the roster; {min} are needed to sign.\n\n{roster}{}",
        report.committee,
        report.height,
        if challenges.is_empty() { "\nNo challenges." } else { &challenges }
    )
}

fn describe_challenge(challenge: &ChallengeReport) -> String {
    let head = format!("\nChallenge {} at block {}", challenge.txid, challenge.height);
    if let Some(reason) = &challenge.reason {
        return format!("{head}: void, since {reason}\n");
    }
    let mut rows = vec![["MEMBER", "VERDICT", "RECORDS"].map(str::to_owned)];
    for member in &challenge.members {
        let mut records = member.records.iter().map(ToString::to_string);
        rows.push([
            member.name.to_string(),
            member.word().to_owned(),
            records.next().unwrap_or("none".to_owned()),
        ]);
        rows.extend(records.map(|txid| [String::new(), String::new(), txid]));
    }
    let confirming =
        if challenge.verdict_height.is_some() && !challenge.confirmed { ", still confirming" } else { "" };
    let ChallengeReport { state, commit_end, sign_end, cost, answers_cost, .. } = challenge;
    format!(
        "{head}: {state}{confirming}\nCommit by block {commit_end}, sign by {sign_end}. Challenge: {cost}. Answers: {answers_cost}.\n{}",
        table(rows)
    )
}
