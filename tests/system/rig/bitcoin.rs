//! A regtest chain for one test: Bitcoin Core if `BITCOIND` or the PATH names one, and otherwise the embedded one.

use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Once;

use bitcoin::Network;
use covenant_chain::Node;
use covenant_devnet::{ChainOptions, EmbeddedChain, RpcAccess, free_port};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::{on_path, tell, until};

pub(crate) struct Bitcoin {
    pub(crate) access: RpcAccess,
    pub(crate) node: Node,
    _server: (Option<Child>, Option<EmbeddedChain>),
    _dir: TempDir,
}

fn bitcoind() -> Option<PathBuf> {
    static TOLD: Once = Once::new();
    let found = std::env::var_os("BITCOIND")
        .filter(|path| !path.is_empty())
        .map(PathBuf::from)
        .or_else(|| on_path("bitcoind"));
    if found.is_none() {
        TOLD.call_once(|| {
            tell("Bitcoin Core was not tried: neither BITCOIND nor the PATH names a bitcoind")
        });
    }
    found
}

impl Bitcoin {
    /// `flags` are Core's. The embedded chain knows `-datacarriersize` and `-minrelaytxfee`.
    pub(crate) async fn any(flags: &[&str]) -> Self {
        match Self::core(flags).await {
            Some(core) => core,
            None => Self::embedded(flags).await,
        }
    }

    pub(crate) async fn embedded(flags: &[&str]) -> Self {
        let mut options = ChainOptions::default();
        for flag in flags {
            match flag.split_once('=').unwrap() {
                ("-datacarriersize", bytes) => options.datacarrier_bytes = bytes.parse().unwrap(),
                ("-minrelaytxfee", btc) => {
                    options.min_relay_sat_per_kvb = format!("{btc} btc")
                        .parse::<bitcoin::Amount>()
                        .unwrap()
                        .to_sat();
                }
                other => panic!("the embedded chain has no {other:?}"),
            }
        }
        let dir = TempDir::new().unwrap();
        let chain = EmbeddedChain::start(&dir.path().join("cookie"), options)
            .await
            .unwrap();
        Self::reach(chain.access().clone(), (None, Some(chain)), dir).await
    }

    pub(crate) async fn core(flags: &[&str]) -> Option<Self> {
        let mut command = Command::new(bitcoind()?);
        let dir = TempDir::new().unwrap();
        let address = free_port().unwrap();
        command.args([
            "-regtest",
            "-listen=0",
            "-connect=0",
            "-dnsseed=0",
            "-rpcbind=127.0.0.1",
            "-rpcallowip=127.0.0.1",
        ]);
        command
            .args(["-rpcworkqueue=512", "-keypool=10", "-printtoconsole=0"])
            .args(flags);
        command
            .arg(format!("-datadir={}", dir.path().display()))
            .arg(format!("-rpcport={}", address.port()));
        let child = command
            .stdout(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let access = RpcAccess {
            url: format!("http://{address}"),
            cookie: Some(dir.path().join("regtest/.cookie")),
        };
        Some(Self::reach(access, (Some(child), None), dir).await)
    }

    async fn reach(
        access: RpcAccess,
        server: (Option<Child>, Option<EmbeddedChain>),
        dir: TempDir,
    ) -> Self {
        let node = Node::new(&access.url, access.cookie.as_deref(), Network::Regtest).unwrap();
        until!(node.info().await.is_ok());
        Self {
            access,
            node,
            _server: server,
            _dir: dir,
        }
    }
}
