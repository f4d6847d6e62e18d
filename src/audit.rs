//! `covenant audit`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use covenant_auditor::{ChallengeReport, Report};
use covenant_chain::Follower;
use covenant_config::{HttpConfig, read_committees};
use covenant_service::Server;
use serde_json::json;

use crate::bitcoin_args::{BitcoinArgs, CacheArgs};
use crate::output::{Output, Reply, table};
use crate::progress::Progress;
use crate::shutdown;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The committee file. Give it once for each committee
    #[arg(long, value_name = "FILE", env = "COVENANT_COMMITTEE", required = true)]
    committee: Vec<PathBuf>,
    /// Serve a web page that follows the chain, such as 127.0.0.1:8080
    #[arg(long, value_name = "ADDRESS")]
    serve: Option<String>,
    #[command(flatten)]
    cache: CacheArgs,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

pub(crate) async fn run(args: Args, output: Output) -> anyhow::Result<Reply> {
    let committees = read_committees(&args.committee)?;
    let mut server = None;
    if let Some(name) = &args.serve {
        let address = tokio::net::lookup_host(name)
            .await
            .ok()
            .and_then(|mut addresses| addresses.next());
        let address =
            address.context("cannot listen on the --serve address: expected host:port")?;
        server = Some(Server::bind(address, &HttpConfig::default()).await?);
    }
    let mut followers = Vec::new();
    for committee in committees {
        let node = args.bitcoin.required(committee.terms().network).await?;
        let start = committee.terms().start_height;
        let index = args.cache.index(committee.id())?;
        let mut follower =
            Follower::open_cache(node, Arc::new(committee), index.as_deref()).await?;
        let tip = follower.sync(Progress::scan()).await?.height;
        anyhow::ensure!(
            server.is_some() || tip.next() >= start,
            "the committee starts at block {start}, and the node is only at {tip}"
        );
        followers.push(follower);
    }
    let Some(server) = server else {
        let reports: Vec<_> = followers.iter().map(Report::new).collect();
        for follower in followers {
            follower.close().await;
        }
        let json = if args.committee.len() == 1 {
            json!(reports[0])
        } else {
            json!({"committees": reports})
        };
        return Ok(Reply::new(
            json,
            reports
                .iter()
                .map(describe)
                .collect::<Vec<_>>()
                .join("\n\n"),
        ));
    };
    let url = format!("http://{}", server.address()?);
    let stop = shutdown::watch(false)?;
    _ = output.print(&Reply::new(json!({"url": url}), format!("Serving {url}")));
    tokio::select! {
    () = covenant_auditor::serve(followers, server) => {}
    () = stop => {}
    }
    Ok(Reply::default())
}

fn describe(report: &Report) -> String {
    let standing = report.members.iter().map(|member| {
        let suspension = report
            .suspended
            .iter()
            .find(|suspended| suspended.name == member.name);
        let standing = suspension.map_or("active".to_owned(), |s| {
            format!("suspended; may rejoin from block {}", s.until_height)
        });
        [
            member.name.to_string(),
            member.offences.len().to_string(),
            standing,
        ]
    });
    let roster = table(
        [["MEMBER", "OFFENCES", "STANDING"].map(str::to_owned)]
            .into_iter()
            .chain(standing),
    );
    let active = report.roster.len();
    let all = report.members.len();
    let min = report.min_members;
    let end = report
        .end_height
        .map(|end| format!(", retired after block {end}"))
        .unwrap_or_default();
    let challenges: String = report.challenges.iter().map(describe_challenge).collect();
    format!(
        "Committee {} at block {}{end}\n{active} of {all} members are on the roster; {min} are needed to sign.\n\n{roster}{}",
        report.committee,
        report.height,
        if challenges.is_empty() {
            "\nNo challenges."
        } else {
            &challenges
        }
    )
}

fn describe_challenge(challenge: &ChallengeReport) -> String {
    let head = format!(
        "\nChallenge {} at block {}",
        challenge.txid, challenge.height
    );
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
    let confirming = if challenge.verdict_height.is_some() && !challenge.confirmed {
        ", still confirming"
    } else {
        ""
    };
    let ChallengeReport {
        state,
        commit_end,
        sign_end,
        cost,
        answers_cost,
        ..
    } = challenge;
    format!(
        "{head}: {state}{confirming}\nCommit by block {commit_end}, sign by {sign_end}. Challenge: {cost}. Answers: {answers_cost}.\n{}",
        table(rows)
    )
}
