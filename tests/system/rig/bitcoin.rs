//! A regtest chain for one test: either Bitcoin Core, or the devnet's embedded chain.

use std::path::PathBuf;
use std::process::Stdio;

use bitcoin::{Amount, Network};
use covenant_chain::Node;
use covenant_devnet::{ChainOptions, EmbeddedChain, RpcAccess, free_port};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::needs::on_path;
use super::until;

/// A running chain. Dropping this stops it.
pub(crate) struct Bitcoin {
    pub(crate) access: RpcAccess,
    pub(crate) node: Node,
    _server: Server,
    _dir: TempDir,
}

enum Server {
    Core { _process: Child },
    Embedded { _chain: EmbeddedChain },
}

fn find_bitcoind() -> Option<PathBuf> {
    match std::env::var_os("BITCOIND") {
        Some(path) if !path.is_empty() => Some(path.into()),
        _ => on_path("bitcoind"),
    }
}

impl Bitcoin {
    /// Starts Bitcoin Core if `BITCOIND` or the PATH names one, and otherwise the embedded chain.
    ///
    /// `flags` are Core's. Of those the embedded chain knows `-datacarriersize` and
    /// `-minrelaytxfee`.
    pub(crate) async fn any(flags: &[&str]) -> Self {
        if find_bitcoind().is_some() {
            Self::core(flags).await
        } else {
            Self::embedded(flags).await
        }
    }

    pub(crate) async fn embedded(flags: &[&str]) -> Self {
        let mut options = ChainOptions::default();
        for flag in flags {
            match flag.split_once('=').unwrap() {
                ("-datacarriersize", bytes) => options.datacarrier_bytes = bytes.parse().unwrap(),
                ("-minrelaytxfee", btc) => {
                    let per_kvb: Amount = format!("{btc} btc").parse().unwrap();
                    options.min_relay_sat_per_kvb = per_kvb.to_sat();
                }
                other => panic!("the embedded chain has no {other:?}"),
            }
        }
        let dir = TempDir::new().unwrap();
        let chain = EmbeddedChain::start(&dir.path().join("cookie"), options)
            .await
            .unwrap();
        let access = chain.access().clone();
        Self::connect(access, Server::Embedded { _chain: chain }, dir).await
    }

    /// Starts Bitcoin Core, with no peers. A test that calls this belongs in a module `needs_core`.
    pub(crate) async fn core(flags: &[&str]) -> Self {
        let bitcoind = find_bitcoind()
            .expect("this test needs Bitcoin Core: set BITCOIND, or put bitcoind on the PATH");
        let dir = TempDir::new().unwrap();
        let address = free_port().unwrap();
        let process = Command::new(bitcoind)
            .args(["-regtest", "-listen=0", "-connect=0", "-dnsseed=0"])
            .args(["-rpcbind=127.0.0.1", "-rpcallowip=127.0.0.1"])
            // A hundred signers poll at once.
            .arg("-rpcworkqueue=512")
            .args(["-keypool=10", "-printtoconsole=0"])
            .args(flags)
            .arg(format!("-datadir={}", dir.path().display()))
            .arg(format!("-rpcport={}", address.port()))
            .stdout(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .expect("bitcoind starts");
        let access = RpcAccess {
            url: format!("http://{address}"),
            cookie: Some(dir.path().join("regtest/.cookie")),
        };
        Self::connect(access, Server::Core { _process: process }, dir).await
    }

    async fn connect(access: RpcAccess, server: Server, dir: TempDir) -> Self {
        let node = Node::new(&access.url, access.cookie.as_deref(), Network::Regtest).unwrap();
        until!(node.info().await.is_ok());
        Self {
            access,
            node,
            _server: server,
            _dir: dir,
        }
    }

    /// Returns the environment that points `covenant` at this chain.
    pub(crate) fn environment(&self) -> [(&'static str, &std::ffi::OsStr); 2] {
        let cookie = self.access.cookie.as_ref().unwrap();
        [
            ("COVENANT_BITCOIN_RPC", self.access.url.as_ref()),
            ("COVENANT_BITCOIN_COOKIE", cookie.as_os_str()),
        ]
    }
}
