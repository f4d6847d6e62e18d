//! Reaching the daemons as their operators do: through commands, configs, logs and probes.

use std::time::Duration;

use covenant_chain::Endpoint;
use covenant_config::{CoordinatorConfig, SignerConfig};
use covenant_devnet::{Options, Role};
use covenant_gadget::{NodeConfig, ValidatorConfig};
use serde_json::{Value, json};

use super::{Net, until_some};

/// One process of each role, on a net tuned with [`Net::with_every_role`].
pub(crate) const EVERY_ROLE: [&str; 5] = [
    "signer-1",
    "coordinator",
    "validator-1",
    "finality",
    "watchtower",
];

/// Gets a URL, and returns the status and the body. If nothing answers, the status is 0 and the
/// body says why.
pub(crate) async fn get(url: &str) -> (u16, String) {
    let endpoint = Endpoint::new(url, Duration::from_secs(30)).unwrap();
    match endpoint.client.get(url).send().await {
        Ok(response) => {
            let status = response.status().as_u16();
            (status, response.text().await.unwrap_or_default())
        }
        Err(error) => (0, error.to_string()),
    }
}

impl Net {
    /// Adds a consumer chain with one validator, so that every role has a process.
    pub(crate) fn with_every_role(options: &mut Options) {
        options.validators = 1;
        options.consumer_block_time = Some(Duration::from_millis(200));
    }

    /// Returns the URL at which a process serves its probes.
    pub(crate) fn url(&self, name: &str) -> String {
        let path = &self.process(name).config;
        let address = match self.process(name).role {
            Role::Signer => SignerConfig::read(path).unwrap().metrics_listen.unwrap(),
            Role::Coordinator => CoordinatorConfig::read(path).unwrap().http_listen,
            Role::Validator => ValidatorConfig::read(path).unwrap().metrics_listen.unwrap(),
            _ => NodeConfig::read(path).unwrap().http_listen,
        };
        format!("http://{address}")
    }

    /// Returns the status and the body of a process's `/readyz`.
    pub(crate) async fn readyz(&self, name: &str) -> (u16, String) {
        get(&format!("{}/readyz", self.url(name))).await
    }

    pub(crate) async fn is_ready(&self, name: &str) -> bool {
        self.readyz(name).await.0 == 200
    }

    /// Returns the text of a process's `/metrics`.
    pub(crate) async fn metrics_page(&self, name: &str) -> String {
        get(&format!("{}/metrics", self.url(name))).await.1
    }

    /// Returns the value of `covenant_<series>`, or `None` if the process does not serve it.
    pub(crate) async fn metric(&self, name: &str, series: &str) -> Option<u64> {
        let prefix = format!("covenant_{series} ");
        let page = self.metrics_page(name).await;
        page.lines()
            .find_map(|line| line.strip_prefix(&prefix)?.parse().ok())
    }

    /// Says whether a process serves `covenant_<series>` with a value above `floor`.
    pub(crate) async fn metric_exceeds(&self, name: &str, series: &str, floor: u64) -> bool {
        self.metric(name, series)
            .await
            .is_some_and(|value| value > floor)
    }

    /// Returns the command line `<role> <command> --config <its config>` for a process.
    pub(crate) fn operate(&self, name: &str, command: &str) -> String {
        let process = self.process(name);
        let role = json!(process.role);
        let role = role.as_str().unwrap();
        format!("{role} {command} --config {}", process.config.display())
    }

    /// Returns what `status` prints for a process.
    pub(crate) async fn status_text(&self, name: &str) -> String {
        self.run(&self.operate(name, "status")).await.ok().out
    }

    /// Returns what `status --json` prints for a process.
    pub(crate) async fn status_json(&self, name: &str) -> Value {
        self.json(&self.operate(name, "status")).await
    }

    pub(crate) async fn signer_status(&self, name: &str) -> Value {
        self.status_json(name).await
    }

    /// Waits until a signer has acted on the tip, and returns what it reports of the chain.
    pub(crate) async fn signer_at_tip(&self, name: &str) -> Value {
        let tip = json!(self.tip().await);
        until_some!({
            let chain = self.signer_status(name).await["health"]["chain"].take();
            (chain["height"] == tip).then_some(chain)
        })
    }

    /// Returns what a signer's fee wallet holds at the tip.
    pub(crate) async fn reserve_sat(&self, name: &str) -> u64 {
        self.signer_at_tip(name).await["reserve_sat"]
            .as_u64()
            .unwrap()
    }

    /// Returns the members that the coordinator takes to be suspended.
    pub(crate) async fn suspended_members(&self) -> Vec<String> {
        let members = self.coordinator().committee().await.unwrap().members;
        members
            .iter()
            .filter(|member| member.suspended)
            .map(|member| member.name.to_string())
            .collect()
    }

    /// Returns all that a process has logged, in this run and in earlier ones.
    pub(crate) fn read_log(&self, name: &str) -> String {
        std::fs::read_to_string(&self.process(name).log).unwrap()
    }

    /// Replaces `old`, which must be there, in one of the net's files.
    pub(crate) fn edit(&self, file: &str, old: &str, new: &str) {
        let text = self.read_text(file);
        assert!(text.contains(old), "{old} in {text}");
        self.write_file(file, text.replace(old, new));
    }

    /// Stops a process cleanly, and starts it again.
    pub(crate) async fn restart(&mut self, name: &str) {
        self.stop(name).await.unwrap();
        self.spawn(name).unwrap();
    }

    /// Kills a process, and starts it again.
    pub(crate) async fn crash_and_restart(&mut self, name: &str) {
        self.kill(name).await.unwrap();
        self.spawn(name).unwrap();
    }
}
