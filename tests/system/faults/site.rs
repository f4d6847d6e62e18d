//! One daemon of each kind under a Prometheus, and the faults that a test can give them.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use covenant_chain::Endpoint;
use covenant_finality::ConsumerHeight;
use covenant_gadget::NodeClient;
use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::process::{Child, Command};

use super::Fault;
use super::view::{Expected, Status, View};
use crate::rig::*;

/// How long every view has to come right.
const PATIENCE: Duration = Duration::from_secs(120);

const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, Copy)]
pub(super) enum Daemon {
    Signer,
    Coordinator,
    Validator,
    Finality,
    Watchtower,
    Auditor,
}

impl Daemon {
    const ALL: [Self; 6] = [
        Self::Signer,
        Self::Coordinator,
        Self::Validator,
        Self::Finality,
        Self::Watchtower,
        Self::Auditor,
    ];

    /// Its name in the devnet, which does not run the auditor.
    fn process(self) -> Option<&'static str> {
        match self {
            Self::Signer => Some("signer-1"),
            Self::Coordinator => Some("coordinator"),
            Self::Validator => Some("validator-1"),
            Self::Finality => Some("finality"),
            Self::Watchtower => Some("watchtower"),
            Self::Auditor => None,
        }
    }
}

/// A site's files, and the two proxies through which it reaches Bitcoin.
pub(super) struct Prepared {
    net: Net,
    /// It can change the node's answers.
    proxy: Proxy,
    /// It can look stopped.
    relay: Relay,
}

impl Prepared {
    /// Mounts a small disk in the place of the net's folder. It needs a mount namespace.
    pub(super) async fn move_to_a_small_disk(&self) {
        let copy = tempfile::tempdir().unwrap();
        let mut shell = Command::new("sh");
        shell.env("NET", self.net.dir.path());
        shell.env("COPY", copy.path());
        let script = "cp -a $NET/. $COPY
            mount -t tmpfs -o size=256m,mode=700 tmpfs $NET
            cp -a $COPY/. $NET";
        run_script(&mut shell, script).await;
    }
}

pub(super) struct Site {
    net: Net,
    proxy: Proxy,
    relay: Relay,
    auditor: Child,
    auditor_url: String,
    prometheus: Prometheus,
}

impl Site {
    pub(super) async fn prepare() -> Prepared {
        let mut bitcoin = Bitcoin::any(&[]).await;
        let proxy = Proxy::start(&bitcoin.access).await;
        let relay = Relay::start(&proxy.access(), covenant_devnet::free_port().unwrap()).await;
        bitcoin.access = relay.access();
        let net = Net::prepare(bitcoin, 1, |options| {
            options.validators = 1;
            options.consumer_block_time = Some(Duration::from_secs(1));
        })
        .await;
        Prepared { net, proxy, relay }
    }

    pub(super) async fn start(prepared: Prepared) -> Self {
        let Prepared {
            mut net,
            proxy,
            relay,
        } = prepared;
        net.start().await.unwrap();
        for name in EVERY_ROLE {
            use_default_timers(&net.process(name).config);
            net.restart(name).await;
        }
        let mut auditor = net.command("audit --serve 127.0.0.1:0");
        let mut auditor = auditor.stderr(Stdio::null()).spawn().unwrap();
        let auditor_url = read_serving_url(&mut auditor).await;
        let mut urls = EVERY_ROLE.map(|name| net.url(name)).to_vec();
        urls.push(auditor_url.clone());
        Self {
            prometheus: Prometheus::start(&urls),
            net,
            proxy,
            relay,
            auditor,
            auditor_url,
        }
    }

    pub(super) async fn inflict(&mut self, fault: Fault) {
        match fault {
            Fault::NodeStopped => self.relay.stop().await,
            Fault::NodeStale => self.proxy.alter(|call, result| {
                if call.method == "getblockchaininfo" {
                    result["time"] = json!(result["time"].as_u64().unwrap() - 12 * 3_600);
                }
            }),
            Fault::NodeLagging => self.proxy.alter(|call, result| {
                if call.method == "getblockchaininfo" {
                    result["headers"] = json!(900_000);
                }
            }),
            Fault::NodeUnfit => self
                .proxy
                .intercept(|call| (call.method == "getblock").then(|| Reply::status(403, ""))),
            Fault::DiskFull => {
                let mut filler = File::create(self.net.path("filler")).unwrap();
                while filler.write_all(&[0; 4_096]).is_ok() {}
            }
            Fault::DatabaseDamaged => {
                for name in EVERY_ROLE {
                    let backup = format!("backup --out {name}.backup");
                    self.net.run(&self.net.operate(name, &backup)).await.ok();
                }
                for database in self.databases() {
                    overwrite_with_junk(&database);
                }
            }
            Fault::ProcessFrozen => self.signal_all(Signal::STOP),
        }
    }

    /// Takes the fault away. Only a damaged database needs more of the operator than that.
    pub(super) async fn mend(&mut self, fault: Fault) {
        match fault {
            Fault::NodeStopped => self.relay.restart().await,
            Fault::NodeStale | Fault::NodeLagging | Fault::NodeUnfit => self.proxy.heal(),
            Fault::DiskFull => fs::remove_file(self.net.path("filler")).unwrap(),
            Fault::DatabaseDamaged => {
                for name in EVERY_ROLE {
                    self.net.stop(name).await.unwrap();
                    let restore = format!("restore {name}.backup");
                    self.net.run(&self.net.operate(name, &restore)).await.ok();
                    self.net.spawn(name).unwrap();
                }
            }
            Fault::ProcessFrozen => self.signal_all(Signal::CONT),
        }
    }

    fn signal_all(&self, which: Signal) {
        for name in EVERY_ROLE {
            signal(self.net.process(name).pid, which);
        }
        signal(self.auditor.id().unwrap(), which);
    }

    /// Each daemon's own database.
    fn databases(&self) -> Vec<PathBuf> {
        let cache = format!("cache/{}.sqlite", self.net.committee().id());
        let files = [
            "net/signer-1/signer.sqlite",
            "net/coordinator/coordinator.sqlite",
            "net/validator-1/validator.sqlite",
            "net/finality/node.sqlite",
            "net/watchtower/node.sqlite",
            &cache,
        ];
        files.map(|file| self.net.path(file)).to_vec()
    }

    /// Waits until each daemon has been seen as `expected`, in all four ways at once.
    pub(super) async fn wait_until_all(&self, expected: impl Fn(Daemon) -> Expected) {
        join_all(Daemon::ALL.map(|daemon| self.wait_until(daemon, expected(daemon)))).await;
    }

    async fn wait_until(&self, daemon: Daemon, expected: Expected) {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let view = self.look_at(daemon).await;
            if view.shows(expected) {
                return;
            }
            assert!(
                Instant::now() < deadline,
                "{daemon:?} is not {expected:?}: {view:#?}"
            );
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }

    async fn look_at(&self, daemon: Daemon) -> View {
        let url = match daemon.process() {
            Some(name) => self.net.url(name),
            None => self.auditor_url.clone(),
        };
        let (status, readyz, metrics) = tokio::join!(
            self.status(daemon),
            probe(&url, "readyz"),
            probe(&url, "metrics")
        );
        let gauge = |name: &str| {
            let (_, page) = metrics.as_ref()?;
            let mut lines = page.lines();
            lines.find_map(|line| line.strip_prefix(name)?.parse().ok())
        };
        View {
            status,
            readyz: readyz.map(|(status, _)| status),
            ready_gauge: gauge("covenant_ready "),
            problems_gauge: gauge("covenant_problems "),
            alerts: self.prometheus.alerts(&url).await,
        }
    }

    async fn status(&self, daemon: Daemon) -> Option<Status> {
        let (text, has_failed) = match daemon.process() {
            Some(name) => {
                let line = self.net.operate(name, "status --json --check");
                let ran = self.net.run(&line).await;
                assert!(matches!(ran.code, Some(0 | 1)), "{ran:#?}");
                (ran.out, Some(ran.code == Some(1)))
            }
            None => (probe(&self.auditor_url, "audit.json").await?.1, None),
        };
        let mut json: Value = serde_json::from_str(&text).unwrap();
        let Ok(problems) = serde_json::from_value(json["problems"].take()) else {
            panic!("{daemon:?} lists no problems: {text}");
        };
        Some(Status {
            has_failed,
            problems,
        })
    }

    /// Asserts that the committee signs, and that the consumer chain finalises another block.
    pub(super) async fn assert_works(&mut self) {
        let request = self.net.request("after").await;
        let package = self.net.package_for(&request).await;
        package.verify(self.net.committee(), None).unwrap();

        let latest = until_some!(self.net.metric("validator-1", "consumer_height").await);
        let node = NodeClient::new(&self.net.url("finality").into()).unwrap();
        final_block(&node, ConsumerHeight(latest + 1)).await;
    }
}

/// Removes a devnet's fast poll and its tolerance of an old tip, which leaves what `init` writes.
fn use_default_timers(config: &Path) {
    let text = fs::read_to_string(config).unwrap();
    let is_timer =
        |line: &str| line.starts_with("poll_interval") || line.starts_with("max_tip_age");
    let kept: Vec<_> = text.lines().filter(|line| !is_timer(line)).collect();
    fs::write(config, kept.join("\n")).unwrap();
}

/// Overwrites a database and its write-ahead log in place, as a failing disk would.
fn overwrite_with_junk(database: &Path) {
    let log = PathBuf::from(format!("{}-wal", database.display()));
    for path in [database, &log] {
        let file = File::options().write(true).open(path).unwrap();
        let size = file.metadata().unwrap().len();
        let junk = vec![0xa5; size.try_into().unwrap()];
        file.write_all_at(&junk, 0).unwrap();
    }
}

/// Gets a probe's HTTP status and body, unless the daemon does not answer.
async fn probe(url: &str, path: &str) -> Option<(u16, String)> {
    let daemon = Endpoint::new(url, PROBE_TIMEOUT).unwrap();
    let request = daemon.client.get(daemon.url.join(path).unwrap());
    let response = request.send().await.ok()?;
    Some((response.status().as_u16(), response.text().await.ok()?))
}
