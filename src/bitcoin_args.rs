//! The flags that name a Bitcoin node, and the cache of its blocks.

use std::path::PathBuf;

use bitcoin::Network;
use covenant_chain::Node;
use covenant_config::{BitcoinConfig, create_private_dir};
use covenant_devnet::RpcAccess;

use crate::output::Usage;

#[derive(clap::Args)]
#[command(next_help_heading = "Bitcoin node")]
pub(crate) struct BitcoinArgs {
    /// The RPC address of your Bitcoin Core
    #[arg(
        long,
        value_name = "URL",
        env = "COVENANT_BITCOIN_RPC",
        hide_env_values = true
    )]
    bitcoin_rpc: Option<String>,
    /// Its cookie, or a file with user:password. Otherwise COVENANT_BITCOIN_USER and COVENANT_BITCOIN_PASSWORD are used
    #[arg(long, value_name = "FILE", env = "COVENANT_BITCOIN_COOKIE")]
    bitcoin_cookie: Option<PathBuf>,
}

impl BitcoinArgs {
    /// The node, if one is named. It must be on `network`.
    pub(crate) async fn optional(&self, network: Network) -> anyhow::Result<Option<Node>> {
        let Some(RpcAccess { url, cookie }) = self.access() else {
            return Ok(None);
        };
        Ok(Some(Node::connect(&url, cookie.as_deref(), network).await?))
    }

    pub(crate) async fn required(&self, network: Network) -> anyhow::Result<Node> {
        let missing =
            || Usage("this needs a Bitcoin node: give --bitcoin-rpc and --bitcoin-cookie".into());
        Ok(self.optional(network).await?.ok_or_else(missing)?)
    }

    pub(crate) fn access(&self) -> Option<RpcAccess> {
        let url = self.bitcoin_rpc.clone().filter(|url| !url.is_empty())?;
        Some(RpcAccess {
            url,
            cookie: self.bitcoin_cookie.clone(),
        })
    }

    /// Puts what the flags name over a daemon's config.
    pub(crate) fn apply(&self, config: &mut BitcoinConfig) -> anyhow::Result<()> {
        if let Some(access) = self.access() {
            // So that `init` writes no URL that `run` would refuse.
            Node::new(&access.url, None, Network::Regtest)?;
            config.rpc = Some(access.url);
        }
        if let Some(cookie) = &self.bitcoin_cookie {
            config.cookie = Some(std::path::absolute(cookie)?);
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub(crate) struct CacheArgs {
    /// Where blocks that have been read are indexed [default: ~/.cache/covenant]
    #[arg(long, value_name = "DIR", env = "COVENANT_CACHE_DIR")]
    cache_dir: Option<PathBuf>,
}

impl CacheArgs {
    /// The index called `name`. `None` if no folder is named and the default cannot be made.
    pub(crate) fn index(&self, name: impl std::fmt::Display) -> anyhow::Result<Option<PathBuf>> {
        let dir = match &self.cache_dir {
            Some(dir) => Some(create_private_dir(dir).map(|()| dir.clone())?),
            None => {
                let xdg = std::env::var_os("XDG_CACHE_HOME")
                    .map(PathBuf::from)
                    .filter(|dir| dir.is_absolute());
                let base = xdg.or_else(|| Some(std::env::home_dir()?.join(".cache")));
                base.map(|base| base.join("covenant"))
                    .filter(|dir| create_private_dir(dir).is_ok())
            }
        };
        Ok(dir.map(|dir| dir.join(format!("{name}.sqlite"))))
    }
}
