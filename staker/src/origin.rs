//! Where in a wallet a key comes from. Only the staker's own files hold this; no request does.

use std::collections::BTreeMap;
use std::str::FromStr;

use bitcoin::Psbt;
use bitcoin::bip32::{DerivationPath, Fingerprint};
use covenant_protocol::{Contract, PublicKey, Stage};
use miniscript::descriptor::checksum::desc_checksum;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Origin {
    fingerprint: Fingerprint,
    path: DerivationPath,
}

/// A public key as people give it: hex, or `[fingerprint/path]hex`.
#[derive(Debug, Clone)]
pub struct Key {
    /// The key.
    pub public: PublicKey,
    origin: Option<Origin>,
}

impl FromStr for Key {
    /// It never repeats the text, which may be a private key.
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (origin, key) = match text.trim().strip_prefix('[') {
            None => (None, text),
            Some(rest) => {
                let parsed = rest.split_once(']').and_then(|(origin, key)| {
                    let (fingerprint, path) = origin.split_once('/').unwrap_or((origin, ""));
                    let path = path.replace(['H', '’'], "h").parse().ok()?;
                    Some((
                        Some(Origin {
                            fingerprint: fingerprint.parse().ok()?,
                            path,
                        }),
                        key,
                    ))
                });
                parsed.ok_or("a key's origin looks like [d34db33f/86h/0h/0h/0/5]")?
            }
        };
        if key.get(1..4) == Some("pub") {
            return Err(
                "this is an extended key; give the single key of one address (Core: getaddressinfo)".into()
            );
        }
        Ok(Self {
            public: key
                .parse()
                .map_err(|error: covenant_protocol::KeyError| error.to_string())?,
            origin,
        })
    }
}

/// The origins that are known for a bond's keys.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyOrigins(BTreeMap<PublicKey, Origin>);

impl KeyOrigins {
    /// Notes the key's origin, if it came with one.
    pub fn add(&mut self, key: &Key) {
        self.0
            .extend(key.origin.clone().map(|origin| (key.public, origin)));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Tells an outside signer which of its keys each input needs.
    pub(crate) fn apply(&self, psbt: &mut Psbt) {
        for (key, (_, source)) in psbt
            .inputs
            .iter_mut()
            .flat_map(|input| &mut input.tap_key_origins)
        {
            if let Some(origin) = self.0.get(&PublicKey(*key)) {
                *source = (origin.fingerprint, origin.path.clone());
            }
        }
    }

    /// The output's descriptor with these origins, and its checksum.
    pub fn descriptor(&self, contract: &Contract, stage: Stage) -> String {
        let mut text = contract.descriptor(stage);
        text.truncate(text.find('#').unwrap_or(text.len()));
        for (key, Origin { fingerprint, path }) in &self.0 {
            let steps: String = path.into_iter().map(|step| format!("/{step:#}")).collect();
            text = text.replace(
                &format!("pk({key})"),
                &format!("pk([{fingerprint}{steps}]{key})"),
            );
        }
        let checksum = desc_checksum(&text).expect("hex and paths are in the descriptor alphabet");
        format!("{text}#{checksum}")
    }
}
