//! Reaching the daemons as their operators do.

use covenant_config::{CoordinatorConfig, SignerConfig};
use covenant_devnet::Role;
use covenant_gadget::{NodeConfig, ValidatorConfig};

use super::Net;

/// The status and the body; status 0 if nothing answers.
pub(crate) async fn get(url: &str) -> (u16, String) {
    let client = covenant_chain::Endpoint::new(url, std::time::Duration::from_secs(30))
        .unwrap()
        .client;
    match client.get(url).send().await {
        Ok(response) => (
            response.status().as_u16(),
            response.text().await.unwrap_or_default(),
        ),
        Err(error) => (0, error.to_string()),
    }
}

impl Net {
    /// Where a process serves its probes.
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

    /// The value of `covenant_<series>`.
    pub(crate) async fn metric(&self, name: &str, series: &str) -> Option<u64> {
        let text = get(&format!("{}/metrics", self.url(name))).await.1;
        let series = format!("covenant_{series} ");
        text.lines()
            .find_map(|line| line.strip_prefix(&series)?.parse().ok())
    }

    /// `covenant <role> <command> --config <its config>`.
    pub(crate) fn operate(&self, name: &str, command: &str) -> String {
        let process = self.process(name);
        let role = serde_json::json!(process.role);
        format!(
            "{} {command} --config {}",
            role.as_str().unwrap(),
            process.config.display()
        )
    }

    /// Replaces `old` in a file of the devnet's.
    pub(crate) fn edit(&self, file: &str, old: &str, new: &str) {
        let text = std::fs::read_to_string(self.path(file)).unwrap();
        assert!(text.contains(old), "{old} in {text}");
        std::fs::write(self.path(file), text.replace(old, new)).unwrap();
    }

    pub(crate) async fn restart(&mut self, name: &str) {
        self.stop(name).await.unwrap();
        self.spawn(name).unwrap();
    }

    /// A committee of two and a consumer chain with one validator: one daemon of each kind, at least.
    pub(crate) fn with_every_role(options: &mut covenant_devnet::Options) {
        (options.validators, options.consumer_block_time) =
            (1, Some(std::time::Duration::from_millis(200)));
    }
}

pub(crate) const EVERY_ROLE: [&str; 5] = [
    "signer-1",
    "coordinator",
    "validator-1",
    "finality",
    "watchtower",
];
