//! How a config names another node.

use std::fmt;
use std::path::{Path, PathBuf};

use covenant_chain::{Api, shown_url};
use covenant_config::FileError;
use covenant_config::kit::resolve;
use serde::{Deserialize, Serialize};

const MAX_PEERS: usize = 64;

/// Another node's API. In a config it is a URL, or a table with `url` and `token_file`.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "PeerSetting", into = "PeerSetting")]
#[non_exhaustive]
pub struct Peer {
    /// Its URL.
    pub url: String,
    /// A file with the token that it asks for.
    pub token_file: Option<PathBuf>,
}

impl fmt::Debug for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Peer")
            // The URL may hold a token.
            .field("url", &shown_url(&self.url))
            .field("token_file", &self.token_file)
            .finish()
    }
}

/// The two ways in which a config can name a [`Peer`].
#[derive(Serialize, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "a node is a URL, or { url = …, token_file = … }"
)]
enum PeerSetting {
    Url(String),
    Table {
        url: String,
        token_file: Option<PathBuf>,
    },
}

impl From<PeerSetting> for Peer {
    fn from(setting: PeerSetting) -> Self {
        match setting {
            PeerSetting::Url(url) => url.into(),
            PeerSetting::Table { url, token_file } => Self { url, token_file },
        }
    }
}

impl From<Peer> for PeerSetting {
    fn from(Peer { url, token_file }: Peer) -> Self {
        if token_file.is_some() {
            Self::Table { url, token_file }
        } else {
            Self::Url(url)
        }
    }
}

impl From<String> for Peer {
    fn from(url: String) -> Self {
        Self {
            url,
            token_file: None,
        }
    }
}

/// Checks the peers in `field` of the config at `path`, and makes the paths of their token files
/// independent of where the config is.
pub(super) fn finish_peers(path: &Path, field: &str, peers: &mut [Peer]) -> Result<(), FileError> {
    if peers.len() > MAX_PEERS {
        let flaw = format!("{field} may name at most {MAX_PEERS} nodes");
        return Err(FileError::invalid(path, flaw));
    }
    for peer in peers {
        resolve(path, &mut peer.token_file);
        if let Err(flaw) = Api::new(&peer.url, None) {
            let flaw = format!("a URL in {field} is not usable: {flaw}");
            return Err(FileError::invalid(path, flaw));
        }
    }
    Ok(())
}
