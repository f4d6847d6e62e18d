//! The files in `deploy/`, checked against the product and the tools that read them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use covenant_devnet::Side;
use covenant_protocol::wire::Answer;
use covenant_protocol::{Refusal, Tag};
use covenant_staker::StakerError;
use serde_json::Value;
use tokio::process::Command;

use crate::rig::*;

const ALERTS: &str = "deploy/prometheus/alerts.yml";
const DASHBOARD: &str = "deploy/grafana/covenant.json";
const GUIDE: &str = "docs/monitoring.md";

fn repository_path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

fn read(name: &str) -> String {
    std::fs::read_to_string(repository_path(name)).unwrap()
}

fn tool(name: &str) -> Command {
    let mut command = Command::new(require_program(name));
    command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true);
    command
}

fn metrics_in(text: &str) -> BTreeSet<&str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("covenant_"))
        .collect()
}

/// Starts every role, and causes a refusal, a failed attempt and a deadline. Some series exist only
/// after those.
async fn troubled_net() -> Net {
    let mut net = Net::on(Bitcoin::any(&[]).await, 3, Net::with_every_role).await;
    let request = net.request("a").await;
    let too_cheap = with_fee(&request, 1);
    let outcome = net
        .coordinator()
        .request(&too_cheap, Duration::ZERO, |_| ())
        .await;
    assert!(
        matches!(outcome, Err(StakerError::Refused(_))),
        "{outcome:?}"
    );

    net.stop("signer-3").await.unwrap();
    let puppet = PuppetSigner::connect(&net, "signer-3").await;
    puppet.serve(|answer| *answer = Answer::Refused(Refusal::new(Tag::Busy, "no")));
    net.submit_pending(&request).await;
    until!(
        net.metric_exceeds("coordinator", "attempts_failed_total", 0)
            .await
    );

    net.challenge(&request).await;
    until!(net.metric("signer-1", "deadline_blocks").await.is_some());
    net
}

/// Returns the metrics of a finality node whose chain has timestamps.
async fn metrics_with_timestamps() -> String {
    let mut chain = Periods::open(1, false).await;
    let node = chain.client("node", Side::Main, &[]).await;
    chain.net.validator(1, Side::Main, &node).await;
    chain.begin(&[&node]).await;
    chain.net.metrics_page("node").await
}

#[test]
fn each_alert_has_a_line_in_the_guide() {
    let alerts = read(ALERTS);
    let guide = read(GUIDE);
    let names: Vec<_> = alerts
        .lines()
        .filter_map(|line| line.trim().strip_prefix("- alert: "))
        .collect();
    assert!(names.len() > 10);
    for name in names {
        assert!(
            guide.contains(&format!("| `{name}` |")),
            "{GUIDE} lacks {name}"
        );
    }
}

#[tokio::test]
async fn every_metric_that_a_rule_a_panel_or_the_guide_names_is_served() {
    let mut pages = metrics_with_timestamps().await;
    let net = troubled_net().await;
    for name in EVERY_ROLE {
        pages += &net.metrics_page(name).await;
    }
    let served = metrics_in(&pages);
    for file in [ALERTS, DASHBOARD, GUIDE] {
        let text = read(file);
        let named = metrics_in(&text);
        assert!(!named.is_empty(), "{file} names no metric");
        let missing: Vec<_> = named.difference(&served).collect();
        assert!(missing.is_empty(), "{file} names {missing:?}");
    }
}

mod needs_systemd {
    use super::*;

    #[tokio::test]
    #[ignore = "needs systemd"]
    async fn the_units_verify() {
        let mut analyze = tool("systemd-analyze");
        analyze.arg("verify");
        // systemd checks that the program exists, so copies of the units name the one under test.
        let dir = tempfile::tempdir().unwrap();
        for unit in std::fs::read_dir(repository_path("deploy/systemd")).unwrap() {
            let unit = unit.unwrap();
            let text = std::fs::read_to_string(unit.path()).unwrap();
            let copy = dir.path().join(unit.file_name());
            std::fs::write(&copy, text.replace("/usr/local/bin/covenant", PROGRAM)).unwrap();
            analyze.arg(copy);
        }
        // An unknown setting is only a warning, which names the unit.
        let verified = Ran::of(&mut analyze).await.ok();
        assert!(!verified.err.contains("covenant-"), "{verified:?}");
    }
}

mod needs_prometheus {
    use super::*;

    #[tokio::test]
    #[ignore = "needs Prometheus"]
    async fn the_config_is_valid_and_the_rules_pass_their_tests() {
        for line in ["check config prometheus.yml", "test rules alerts_test.yml"] {
            let mut promtool = tool("promtool");
            promtool
                .args(line.split(' '))
                .current_dir(repository_path("deploy/prometheus"));
            Ran::of(&mut promtool).await.ok();
        }
    }

    #[tokio::test]
    #[ignore = "needs Prometheus"]
    async fn prometheus_scrapes_every_role_raises_an_alert_and_takes_every_query() {
        let net = troubled_net().await;
        let prometheus = Prometheus::start(&EVERY_ROLE.map(|name| net.url(name)));
        let query = async |query: &str| prometheus.query(query).await;
        until!(query("count(covenant_ready)").await["data"]["result"][0]["value"][1] == "5");
        until!(
            query("ALERTS{alertname='CovenantDeadlineNear'}").await["data"]["result"][0]
                .is_object()
        );

        let dashboard: Value = serde_json::from_str(&read(DASHBOARD)).unwrap();
        let panels = dashboard["panels"].as_array().unwrap();
        assert!(!panels.is_empty());
        for target in panels
            .iter()
            .flat_map(|panel| panel["targets"].as_array().unwrap())
        {
            let reply = query(target["expr"].as_str().unwrap()).await;
            assert_eq!(reply["status"], "success", "{target}");
        }
    }
}
