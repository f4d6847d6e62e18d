//! The files in `deploy/`, against the product and the tools that read them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use serde_json::{Value, json};
use tokio::process::Command;

use crate::rig::*;

fn file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

fn read(name: &str) -> String {
    std::fs::read_to_string(file(name)).unwrap()
}

fn tool(name: &str) -> Option<Command> {
    let Some(path) = on_path(name) else {
        tell(&format!(
            "skipped a check of deploy/: {name} is not on the PATH"
        ));
        return None;
    };
    let mut command = Command::new(path);
    command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true);
    Some(command)
}

fn metrics_in(text: &str) -> BTreeSet<&str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("covenant_"))
        .collect()
}

#[tokio::test]
async fn the_units_verify_and_the_rules_pass_their_tests_and_each_alert_has_a_line_in_the_guide() {
    let alerts = read("deploy/prometheus/alerts.yml");
    let guide = read("docs/operating.md");
    let names: Vec<_> = alerts
        .lines()
        .filter_map(|line| line.trim().strip_prefix("- alert: "))
        .collect();
    assert!(names.len() > 10);
    assert_eq!(
        Vec::from_iter(
            names
                .iter()
                .filter(|name| !guide.contains(&format!("| `{name}` |")))
        ),
        Vec::<&&str>::new()
    );
    for arguments in ["check config prometheus.yml", "test rules alerts_test.yml"] {
        if let Some(mut promtool) = tool("promtool") {
            Ran::of(
                promtool
                    .args(arguments.split(' '))
                    .current_dir(file("deploy/prometheus")),
            )
            .await
            .ok();
        }
    }
    let (Some(mut analyze), dir) = (tool("systemd-analyze"), tempfile::tempdir().unwrap()) else {
        return;
    };
    analyze.arg("verify");
    for unit in std::fs::read_dir(file("deploy/systemd")).unwrap().flatten() {
        let text = std::fs::read_to_string(unit.path()).unwrap();
        let copy = dir.path().join(unit.file_name());
        std::fs::write(&copy, text.replace("/usr/local/bin/covenant", PROGRAM)).unwrap();
        analyze.arg(copy);
    }
    let verified = Ran::of(&mut analyze).await.ok();
    assert!(!verified.err.contains("covenant-"), "{verified:?}");
}

#[tokio::test]
async fn every_metric_that_a_rule_a_panel_or_the_guide_names_is_served_and_prometheus_takes_every_query()
 {
    let mut stamped = Periods::open(1, false).await;
    let node = stamped
        .client("node", covenant_devnet::Side::Main, &[])
        .await;
    stamped
        .net
        .validator(1, covenant_devnet::Side::Main, &node)
        .await;
    stamped.begin(&[&node]).await;
    let with_timestamps = get(&format!("{}/metrics", stamped.net.url("node"))).await.1;
    drop(stamped);

    let mut net = Net::on(Bitcoin::any(&[]).await, 3, Net::with_every_role).await;
    // A refusal, a fault and a deadline, since those series exist only then.
    let request = net.request("a").await;
    _ = net
        .coordinator()
        .request(
            &covenant_protocol::Request {
                fee_sat: 1,
                ..request.clone()
            },
            std::time::Duration::ZERO,
            |_| (),
        )
        .await;
    net.stop("signer-3").await.unwrap();
    PuppetSigner::connect(&net, "signer-3")
        .await
        .serve(|answer| {
            *answer = covenant_protocol::wire::Answer::Refused(covenant_protocol::Refusal::new(
                covenant_protocol::Tag::Busy,
                "no",
            ));
        });
    _ = net
        .coordinator()
        .request(&request, std::time::Duration::ZERO, |_| ())
        .await;
    net.challenge(&request).await;

    let dashboard = read("deploy/grafana/covenant.json");
    let texts = read("deploy/prometheus/alerts.yml") + &read("docs/operating.md");
    let named: BTreeSet<_> = metrics_in(&dashboard)
        .union(&metrics_in(&texts))
        .copied()
        .collect();
    let lacking = async || {
        let mut served = with_timestamps.clone();
        for name in EVERY_ROLE {
            served += &get(&format!("{}/metrics", net.url(name))).await.1;
        }
        Vec::from_iter(
            named
                .difference(&metrics_in(&served))
                .map(ToString::to_string),
        )
    };
    until!(
        net.metric("signer-1", "deadline_blocks").await.is_some()
            && net.metric("coordinator", "attempts_failed_total").await > Some(0)
    );
    assert_eq!(lacking().await, Vec::<String>::new());

    let (Some(mut prometheus), address) =
        (tool("prometheus"), covenant_devnet::free_port().unwrap())
    else {
        return;
    };
    let targets = EVERY_ROLE.map(|name| net.url(name).replace("http://", ""));
    let config = json!({
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [file("deploy/prometheus/alerts.yml")],
        "scrape_configs": [{"job_name": "covenant", "static_configs": [{"targets": targets}]}],
    });
    std::fs::write(net.path("prometheus.yml"), config.to_string()).unwrap();
    prometheus.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=series",
        &format!("--web.listen-address={address}"),
    ]);
    let _prometheus = prometheus
        .current_dir(net.path(""))
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let query = async |query: &str| {
        let url = reqwest::Url::parse_with_params(
            &format!("http://{address}/api/v1/query"),
            [("query", query)],
        )
        .unwrap();
        serde_json::from_str::<Value>(&get(url.as_str()).await.1).unwrap_or_default()
    };
    until!(query("count(covenant_ready)").await["data"]["result"][0]["value"][1] == "5");
    until!(
        query("ALERTS{alertname='CovenantDeadlineNear'}").await["data"]["result"][0].is_object()
    );
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    for target in dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap())
    {
        assert_eq!(
            query(target["expr"].as_str().unwrap()).await["status"],
            "success",
            "{target}"
        );
    }
}
