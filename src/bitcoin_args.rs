//! The flags that name a Bitcoin node, and the cache of its blocks.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use bitcoin::Network;
use covenant_chain::{ChainError, Node};
use covenant_config::BitcoinConfig;
use covenant_devnet::RpcAccess;
use covenant_staker::workflow::BlockCache;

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
        self.check_cookie()?;
        let Some(RpcAccess { url, cookie }) = self.access() else {
            return Ok(None);
        };
        Ok(Some(Node::connect(&url, cookie.as_deref(), network).await?))
    }

    /// Like [`Self::optional`], for a command that cannot work without a node.
    pub(crate) async fn required(&self, network: Network) -> anyhow::Result<Node> {
        match self.optional(network).await? {
            Some(node) => Ok(node),
            None => anyhow::bail!(Usage(
                "this needs a Bitcoin node: give --bitcoin-rpc and --bitcoin-cookie".into()
            )),
        }
    }

    /// Like [`Self::required`], for a command that has no file to tell it the network.
    pub(crate) async fn required_on_any_network(&self) -> anyhow::Result<Node> {
        let outcome = self.required(Network::Bitcoin).await;
        if let Err(error) = &outcome
            && let Some(ChainError::WrongNetwork { found, .. }) = error.downcast_ref()
            && let Ok(network) = Network::from_core_arg(found)
        {
            return self.required(network).await;
        }
        outcome
    }

    /// Refuses a cookie's content in place of its path, which an error about the file would repeat.
    fn check_cookie(&self) -> Result<(), Usage> {
        let Some(path) = &self.bitcoin_cookie else {
            return Ok(());
        };
        let text = path.to_string_lossy();
        let begins_with_user = text
            .split_once(':')
            .is_some_and(|(user, _)| !user.contains('/'));
        if begins_with_user && !path.exists() {
            let message = "--bitcoin-cookie takes the path of a file; put user:password in one";
            return Err(Usage(message.into()));
        }
        Ok(())
    }

    /// What the flags name. An empty URL names no node, so that it can override the environment.
    pub(crate) fn access(&self) -> Option<RpcAccess> {
        let url = self.bitcoin_rpc.clone().filter(|url| !url.is_empty())?;
        Some(RpcAccess {
            url,
            cookie: self.bitcoin_cookie.clone(),
        })
    }

    /// Puts what the flags name over a daemon's config.
    pub(crate) fn apply(&self, config: &mut BitcoinConfig) -> anyhow::Result<()> {
        self.check_cookie()?;
        if let Some(access) = self.access() {
            // This only checks the URL, so that `init` writes none that `run` would refuse.
            Node::new(&access.url, None, Network::Regtest)?;
            config.rpc = Some(access.url);
        }
        if let Some(cookie) = &self.bitcoin_cookie {
            config.cookie = Some(std::path::absolute(cookie)?);
        }
        Ok(())
    }
}

/// The cache of this process's command. Any step of a `bond` command may look a bond up, and none
/// should have to be handed the cache for that.
static ADOPTED_CACHE: OnceLock<CacheArgs> = OnceLock::new();

/// The cache that [`CacheArgs::adopt`] has named. Before that, it keeps nothing.
pub(crate) fn adopted_cache() -> BlockCache<'static> {
    ADOPTED_CACHE
        .get()
        .map_or_else(BlockCache::none, CacheArgs::cache)
}

#[derive(clap::Args)]
pub(crate) struct CacheArgs {
    /// Where what was learned from blocks is kept [default: ~/.cache/covenant]
    // The parser refuses an empty path, and an empty variable must not stop a command.
    #[arg(long, global = true, value_name = "DIR", env = "COVENANT_CACHE_DIR")]
    cache_dir: Option<OsString>,
}

impl CacheArgs {
    /// Makes this the cache of the process, which runs one command.
    pub(crate) fn adopt(self) {
        _ = ADOPTED_CACHE.set(self);
    }

    pub(crate) fn cache(&self) -> BlockCache<'_> {
        let named = self.cache_dir.as_ref().filter(|name| !name.is_empty());
        BlockCache::new(named.map(Path::new))
    }

    /// The index called `name`. `None` if no folder is named and the default cannot be made.
    pub(crate) fn index(&self, name: impl std::fmt::Display) -> anyhow::Result<Option<PathBuf>> {
        Ok(self.cache().index(name)?)
    }
}
