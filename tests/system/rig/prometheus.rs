//! A Prometheus that scrapes daemons, with the alert rules that `deploy/` ships.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Stdio;

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::{get, require_program};

/// A running Prometheus. A test that starts one belongs in a module `needs_prometheus`.
pub(crate) struct Prometheus {
    address: SocketAddr,
    _process: Child,
    _dir: TempDir,
}

/// Returns the label `instance` of the daemon at `url`.
fn instance(url: &str) -> &str {
    url.trim_start_matches("http://").trim_end_matches('/')
}

impl Prometheus {
    /// Starts to scrape the daemons at `urls`, once a second.
    pub(crate) fn start(urls: &[String]) -> Self {
        let program = require_program("prometheus");
        let rules = Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy/prometheus/alerts.yml");
        let targets: Vec<_> = urls.iter().map(|url| instance(url)).collect();
        let config = json!({
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [rules],
            "scrape_configs": [{"job_name": "covenant", "static_configs": [{"targets": targets}]}],
        });
        let dir = TempDir::new().unwrap();
        std::fs::write(dir.path().join("prometheus.yml"), config.to_string()).unwrap();
        let address = covenant_devnet::free_port().unwrap();
        let process = Command::new(program)
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=series"])
            .arg(format!("--web.listen-address={address}"))
            .current_dir(dir.path())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        Self {
            address,
            _process: process,
            _dir: dir,
        }
    }

    /// Returns the reply to a query, which is null until Prometheus is up.
    pub(crate) async fn query(&self, query: &str) -> Value {
        let base = format!("http://{}/api/v1/query", self.address);
        let url = reqwest::Url::parse_with_params(&base, [("query", query)]).unwrap();
        let (_, body) = get(url.as_str()).await;
        serde_json::from_str(&body).unwrap_or_default()
    }

    /// Returns the names of the alerts that are pending or firing for the daemon at `url`, or `None`
    /// if Prometheus has not tried to scrape it yet.
    pub(crate) async fn alerts(&self, url: &str) -> Option<Vec<String>> {
        let selector = format!("{{instance='{}'}}", instance(url));
        self.query(&format!("up{selector}")).await["data"]["result"].get(0)?;
        let reply = self.query(&format!("ALERTS{selector}")).await;
        let series = reply["data"]["result"].as_array()?.iter();
        series
            .map(|alert| Some(alert["metric"]["alertname"].as_str()?.to_owned()))
            .collect()
    }
}
