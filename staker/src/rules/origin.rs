//! Where in a wallet a key comes from. Only the staker's own files hold this; no request does.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::str::FromStr;

use bitcoin::bip32::{DerivationPath, Fingerprint, KeySource};
use bitcoin::{Psbt, XOnlyPublicKey};
use covenant_protocol::{Contract, KeyError, PublicKey, Stage};
use miniscript::descriptor::checksum::desc_checksum;
use miniscript::descriptor::{SinglePub, SinglePubKey, Tr};
use miniscript::{DescriptorPublicKey, TranslatePk, Translator, translate_hash_clone};
use serde::{Deserialize, Serialize};

/// A key's origin as a package file stores it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Origin {
    fingerprint: Fingerprint,
    path: DerivationPath,
}

impl Origin {
    /// Parses what stands between the brackets of `[fingerprint/path]key`.
    fn parse(text: &str) -> Option<Self> {
        // Miniscript parses an origin only in front of a key. Any key will do, and the staker's own
        // is parsed apart, with errors that say what is wrong with it.
        const ANY_KEY: &str = "79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798";
        let expression = format!("[{}]{ANY_KEY}", descriptor_spelling(text));
        let key = DescriptorPublicKey::from_str(&expression).ok()?;
        Some(Self {
            fingerprint: key.master_fingerprint(),
            path: key.full_derivation_path()?,
        })
    }

    fn source(&self) -> KeySource {
        (self.fingerprint, self.path.clone())
    }
}

/// Rewrites an origin as BIP-380 spells it. Wallets also show a path with a leading `m` or with
/// `H`, and a word processor curls its apostrophes.
fn descriptor_spelling(origin: &str) -> String {
    let (fingerprint, path) = origin.split_once('/').unwrap_or((origin, ""));
    if matches!(path, "" | "m" | "m/") {
        return fingerprint.to_owned();
    }
    let steps = path.strip_prefix("m/").unwrap_or(path);
    format!("{fingerprint}/{}", steps.replace(['H', '’'], "h"))
}

/// A public key as people give it: hex, or `[fingerprint/path]hex`.
#[derive(Debug, Clone)]
pub struct Key {
    /// The key.
    pub public: PublicKey,
    origin: Option<Origin>,
}

/// Why some text is not a [`Key`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
enum KeyTextError {
    #[error("a key's origin looks like [d34db33f/86h/0h/0h/0/5]")]
    Origin,
    #[error("this is an extended key; give the single key of one address (Core: getaddressinfo)")]
    Extended,
    #[error(transparent)]
    Key(#[from] KeyError),
}

impl Key {
    fn parse(text: &str) -> Result<Self, KeyTextError> {
        let mut origin = None;
        let mut key = text;
        if let Some(bracketed) = text.trim().strip_prefix('[') {
            let (inside, after) = bracketed.split_once(']').ok_or(KeyTextError::Origin)?;
            origin = Some(Origin::parse(inside).ok_or(KeyTextError::Origin)?);
            key = after;
        }
        // This finds xpub and tpub, and the other prefixes of SLIP-132.
        if key.get(1..4) == Some("pub") {
            return Err(KeyTextError::Extended);
        }
        Ok(Self {
            public: key.parse()?,
            origin,
        })
    }
}

impl FromStr for Key {
    /// It never repeats the text, which may be a private key.
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text).map_err(|error| error.to_string())
    }
}

/// The origins that are known for a bond's keys.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyOrigins(BTreeMap<PublicKey, Origin>);

impl KeyOrigins {
    /// Notes the key's origin, if it came with one.
    pub fn add(&mut self, key: &Key) {
        if let Some(origin) = &key.origin {
            self.0.insert(key.public, origin.clone());
        }
    }

    /// `public`, with its origin if that is known.
    pub(crate) fn key(&self, public: PublicKey) -> Key {
        let origin = self.0.get(&public).cloned();
        Key { public, origin }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn source_of(&self, key: XOnlyPublicKey) -> Option<KeySource> {
        self.0.get(&PublicKey(key)).map(Origin::source)
    }

    /// Whether the origin of `key` is known.
    pub(crate) fn knows(&self, key: PublicKey) -> bool {
        self.0.contains_key(&key)
    }

    /// Tells an outside signer which of its keys each input needs.
    pub(super) fn apply(&self, psbt: &mut Psbt) {
        for input in &mut psbt.inputs {
            for (key, (_, source)) in &mut input.tap_key_origins {
                if let Some(known) = self.source_of(*key) {
                    *source = known;
                }
            }
        }
    }

    /// The output's descriptor with these origins, and its checksum.
    pub fn descriptor(&self, contract: &Contract, stage: Stage) -> String {
        let plain = Tr::<XOnlyPublicKey>::from_str(&contract.descriptor(stage))
            .expect("miniscript reads what it has written");
        let with_origins = plain
            .translate_pk(&mut WithOrigins(self))
            .expect("an origin makes no key invalid");
        // Miniscript marks a hardened step with an apostrophe, which would end a shell's quoted
        // string.
        let text = format!("{with_origins:#}").replace('\'', "h");
        let checksum = desc_checksum(&text).expect("hex and paths are in the descriptor alphabet");
        format!("{text}#{checksum}")
    }
}

/// Gives each key of a descriptor its origin, if that is known.
struct WithOrigins<'a>(&'a KeyOrigins);

impl Translator<XOnlyPublicKey, DescriptorPublicKey, Infallible> for WithOrigins<'_> {
    fn pk(&mut self, key: &XOnlyPublicKey) -> Result<DescriptorPublicKey, Infallible> {
        Ok(DescriptorPublicKey::Single(SinglePub {
            origin: self.0.source_of(*key),
            key: SinglePubKey::XOnly(*key),
        }))
    }

    translate_hash_clone!(XOnlyPublicKey, DescriptorPublicKey, Infallible);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{self, owner};

    fn stored_origin(origin: &str) -> Result<String, KeyTextError> {
        let key = Key::parse(&format!("{origin}{}", owner().public()))?;
        Ok(serde_json::to_string(&key.origin).unwrap())
    }

    #[test]
    fn every_spelling_of_an_origin_is_stored_alike() {
        let with_path = [
            "[d34db33f/86h/0h/5]",
            "[D34DB33F/86H/0H/5]",
            "[d34db33f/86'/0’/5]",
            " [d34db33f/m/86h/0h/5] ",
        ];
        for origin in with_path {
            let stored = r#"{"fingerprint":"d34db33f","path":"86'/0'/5"}"#;
            assert_eq!(stored_origin(origin).unwrap(), stored, "{origin}");
        }
        for origin in ["[d34db33f]", "[d34db33f/]", "[d34db33f/m]", "[d34db33f/m/]"] {
            let stored = r#"{"fingerprint":"d34db33f","path":""}"#;
            assert_eq!(stored_origin(origin).unwrap(), stored, "{origin}");
        }
    }

    #[test]
    fn a_malformed_origin_is_refused() {
        let malformed = [
            "[]",
            "[d34db33f/0",
            "[d34db3/0]",
            "[d34db33g/0]",
            "[d34db33f/0/]",
            "[d34db33f//0]",
            "[d34db33f/m/m/0]",
            "[d34db33f/*]",
            "[d34db33f/2147483648]",
            "[d34db33f/é]",
        ];
        for origin in malformed {
            assert_eq!(stored_origin(origin), Err(KeyTextError::Origin), "{origin}");
        }
    }

    #[test]
    fn extended_private_and_uncompressed_keys_are_refused_by_name() {
        let refusal = |key: &str| Key::parse(&format!("[d34db33f/0]{key}")).unwrap_err();
        let wif = "KwDiBf89QgGbjEhKnhXJuH7LrciVrZi3qYjgd9M7rFU73sVHnoWn";
        let point = owner().public().0.public_key(bitcoin::key::Parity::Even);
        let uncompressed = bitcoin::PublicKey::new_uncompressed(point).to_string();
        assert_eq!(refusal("tpubD6NzVbkrYhZ4"), KeyTextError::Extended);
        assert_eq!(refusal(wif), KeyError::Private.into());
        assert_eq!(refusal(&uncompressed), KeyError::Shape(130).into());
    }

    #[test]
    fn a_descriptor_gains_the_known_origins_and_keeps_its_address() {
        let package = testing::signed(&testing::delegation());
        let contract = package.bond().contract();
        let key = owner().public();
        let mut origins = KeyOrigins::default();
        origins.add(&format!("[d34db33f/86'/5]02{key}").parse().unwrap());
        for &stage in contract.stages() {
            let plain = contract.descriptor(stage);
            assert_eq!(KeyOrigins::default().descriptor(contract, stage), plain);

            let descriptor = origins.descriptor(contract, stage);
            let (body, _) = plain.split_once('#').unwrap();
            let expected = body.replace(&key.to_string(), &format!("[d34db33f/86h/5]{key}"));
            assert!(
                descriptor.starts_with(&format!("{expected}#")),
                "{descriptor}"
            );
            // Parsing verifies the checksum.
            let parsed = Tr::<miniscript::DefiniteDescriptorKey>::from_str(&descriptor).unwrap();
            assert_eq!(
                parsed.script_pubkey(),
                contract.address(stage).script_pubkey()
            );
        }
    }
}
