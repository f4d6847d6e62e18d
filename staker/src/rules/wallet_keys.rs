//! The addresses behind which a wallet may keep a key, and finding a key in its descriptors.

use std::ops::RangeInclusive;

use bitcoin::bip32::{Fingerprint, Xpub};
use bitcoin::key::{Parity, TweakedPublicKey};
use bitcoin::{CompressedPublicKey, ScriptBuf};
use covenant_protocol::PublicKey;
use covenant_protocol::taproot::SECP;
use miniscript::DescriptorPublicKey;
use miniscript::descriptor::Wildcard;

use super::Key;

/// The most keys that one search derives. Core keeps 1,000 addresses ready for each descriptor, so
/// this covers the two descriptors of a 15-key multisig three times over.
const MAX_DERIVED_KEYS: usize = 100_000;

/// The scripts of every address that `key` has to itself. A bond's key has no parity, so both are
/// tried.
pub(crate) fn scripts_of(key: PublicKey) -> Vec<ScriptBuf> {
    let mut scripts = vec![ScriptBuf::new_p2tr(&SECP, key.0, None)];
    for parity in [Parity::Even, Parity::Odd] {
        let full = CompressedPublicKey(key.0.public_key(parity));
        let segwit = ScriptBuf::new_p2wpkh(&full.wpubkey_hash());
        let wrapped = segwit.to_p2sh();
        let legacy = ScriptBuf::new_p2pkh(&full.pubkey_hash());
        scripts.extend([segwit, wrapped, legacy]);
    }
    scripts
}

/// The script of the Taproot address whose output key is `key` itself.
pub(crate) fn untweaked_script(key: PublicKey) -> ScriptBuf {
    ScriptBuf::new_p2tr_tweaked(TweakedPublicKey::dangerous_assume_tweaked(key.0))
}

/// The words of a descriptor, among which are its keys with their origins. This reads descriptors
/// that Miniscript does not know, such as `rawtr` and `sortedmulti_a`.
fn words(descriptor: &str) -> impl Iterator<Item = &str> {
    descriptor.split(['(', ')', '{', '}', ',', '#'])
}

/// `key` with its origin, if the descriptor of one address names it.
pub(crate) fn named_in(descriptor: &str, key: PublicKey) -> Option<Key> {
    words(descriptor)
        .filter_map(|word| word.parse::<Key>().ok())
        .find(|found| found.public == key)
}

/// The key of a descriptor `tr(key)`, as it is written there.
pub(crate) fn internal_key(descriptor: &str) -> Option<String> {
    let (inside, _) = descriptor.strip_prefix("tr(")?.split_once(')')?;
    inside.parse::<Key>().ok().map(|_| inside.to_owned())
}

/// One of a wallet's descriptors, with the indices of the addresses that it has made ready.
#[derive(Debug)]
pub(crate) struct RangedDescriptor {
    pub(crate) text: String,
    pub(crate) range: RangeInclusive<u32>,
}

impl RangedDescriptor {
    /// Whether its addresses are other than those that [`scripts_of`] gives.
    fn is_script(&self) -> bool {
        self.text.contains(',') || self.text.contains("wsh(") || self.text.starts_with("pk(")
    }

    /// Each key expression, with each index at which it gives a key.
    fn keys(&self) -> impl Iterator<Item = (DescriptorPublicKey, u32)> {
        words(&self.text)
            .filter_map(|word| word.parse::<DescriptorPublicKey>().ok())
            .filter(is_derivable)
            .flat_map(|expression| {
                let indices = match expression.has_wildcard() {
                    true => self.range.clone(),
                    false => 0..=0,
                };
                indices.map(move |index| (expression.clone(), index))
            })
    }
}

/// A hardened step needs the private key, and Miniscript panics when it is asked to take one.
fn is_derivable(expression: &DescriptorPublicKey) -> bool {
    match expression {
        DescriptorPublicKey::XPub(extended) if extended.wildcard == Wildcard::Hardened => false,
        other => !other.has_hardened_step(),
    }
}

/// A key in one of a wallet's scripts, where it may be a cosigner's.
#[derive(Debug)]
pub(crate) struct ScriptKey {
    pub(crate) key: Key,
    /// The fingerprints of its master key and of the extended key that the descriptor names.
    ancestors: Vec<Fingerprint>,
}

impl ScriptKey {
    /// Whether the key is derived from `xpub`.
    pub(crate) fn descends_from(&self, xpub: &Xpub) -> bool {
        self.ancestors.contains(&xpub.fingerprint())
    }
}

/// Looks for `key` in the descriptors that are multisigs or other scripts.
pub(crate) fn in_scripts(descriptors: &[RangedDescriptor], key: PublicKey) -> Option<ScriptKey> {
    descriptors
        .iter()
        .filter(|descriptor| descriptor.is_script())
        .flat_map(RangedDescriptor::keys)
        .take(MAX_DERIVED_KEYS)
        .find_map(|(expression, index)| if_derives(expression, index, key))
}

fn if_derives(expression: DescriptorPublicKey, index: u32, key: PublicKey) -> Option<ScriptKey> {
    let mut ancestors = vec![expression.master_fingerprint()];
    let definite = expression.at_derivation_index(index).ok()?;
    let derived = definite.derive_public_key(&SECP).ok()?;
    if derived.inner.x_only_public_key().0 != key.0 {
        return None;
    }
    if let DescriptorPublicKey::XPub(extended) = definite.as_descriptor_public_key() {
        ancestors.push(extended.xkey.fingerprint());
    }
    let path = definite.full_derivation_path()?;
    let key = format!("[{}/{path}]{key}", ancestors[0]).parse().ok()?;
    Some(ScriptKey { key, ancestors })
}

#[cfg(test)]
mod tests {
    use bitcoin::{Address, Network};

    use super::*;
    use crate::rules::KeyOrigins;

    /// BIP-86's account key, and the internal key, output key and address of its first child.
    const ACCOUNT: &str = "xpub6BgBgsespWvERF3LHQu6CnqdvfEvtMcQjYrcRzx53QJjSxarj2afYWcLteoGVky7D3UKDP9QyrLprQ3VCECoY49yfdDEHGCtMMj92pReUsQ";
    const INTERNAL: &str = "cc8a4bc64d897bddc5fbc2f670f7a8ba0b386779106cf1223c6fc5d7cd6fc115";
    const OUTPUT: &str = "a60869f0dbcf1dc659c9cecbaf8050135ea9e8cdc487053f1dc6880949dc684c";
    const TAPROOT: &str = "bc1p5cyxnuxmeuwuvkwfem96lqzszd02n6xdcjrs20cac6yqjjwudpxqkedrcr";

    /// The internal key of its second child.
    const SECOND: &str = "83dfe85a3151d2517290da461fe2815591ef69f2b18a2ce63f01697a8b313145";

    fn address(script: &ScriptBuf) -> String {
        let address = Address::from_script(script, Network::Bitcoin);
        address.unwrap().to_string()
    }

    fn addresses(key: &str) -> Vec<String> {
        scripts_of(key.parse().unwrap())
            .iter()
            .map(address)
            .collect()
    }

    fn origin(key: &Key) -> String {
        let mut origins = KeyOrigins::default();
        origins.add(key);
        let (fingerprint, path) = origins.source_of(key.public.0).unwrap();
        format!("{fingerprint}/{path}")
    }

    #[test]
    fn a_keys_addresses_cover_both_parities_and_not_the_address_that_it_is_the_output_key_of() {
        // BIP-84's first key is odd, and BIP-173's is even.
        let odd = addresses("30d54fd0dd420a6e5f8d3624f5f3482cae350f79d5f0753bf5beef9c2d91af3c");
        assert!(odd.contains(&"bc1qcr8te4kr609gcawutmrza0j4xv80jy8z306fyu".into()));
        let even = addresses("79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798");
        assert!(even.contains(&"bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4".into()));
        assert!(even.contains(&"1BgGZ9tcN4rm9KBzDn7KprQz87SZ26SAMH".into()));
        assert!(even.contains(&"3JvL6Ymt8MVWiCNHC7oWU6nLeHNJKLZGLN".into()));

        assert!(addresses(INTERNAL).contains(&TAPROOT.into()));
        assert!(!addresses(OUTPUT).contains(&TAPROOT.into()));
        assert_eq!(address(&untweaked_script(OUTPUT.parse().unwrap())), TAPROOT);
    }

    #[test]
    fn an_addresss_descriptor_gives_its_key_with_the_origin() {
        let key = INTERNAL.parse().unwrap();
        let wrapped = format!("sh(wpkh([73c5da0a/49h/0h]03{INTERNAL}))#00000000");
        assert_eq!(origin(&named_in(&wrapped, key).unwrap()), "73c5da0a/49'/0'");
        assert!(named_in(&format!("rawtr({INTERNAL})"), key).is_some());
        assert!(named_in(&format!("tr({SECOND})"), key).is_none());

        let with_origin = format!("[73c5da0a/86h]{INTERNAL}");
        let plain = format!("tr({with_origin})#00000000");
        assert_eq!(internal_key(&plain), Some(with_origin));
        assert_eq!(internal_key(&format!("tr({INTERNAL},pk({SECOND}))")), None);
    }

    #[test]
    fn a_key_is_derived_from_a_multisig_within_its_range() {
        let search = |template: &str, range| {
            let text = template.replace("KEY", &format!("[73c5da0a/86h/0h/0h]{ACCOUNT}"));
            in_scripts(&[RangedDescriptor { text, range }], SECOND.parse().unwrap())
        };
        let multisig = format!("wsh(sortedmulti(2,02{INTERNAL},KEY/0/*))#00000000");
        let found = search(&multisig, 0..=1).unwrap();
        assert_eq!(origin(&found.key), "73c5da0a/86'/0'/0'/0/1");
        assert!(found.descends_from(&ACCOUNT.parse().unwrap()));

        assert!(search(&multisig, 0..=0).is_none());
        assert!(search("wsh(pk(KEY/0/1))", 0..=0).is_some());
        assert!(search("wsh(pk(KEY/0/*h))", 0..=1).is_none());
        assert!(search("wsh(pk(KEY/0h/*))", 0..=1).is_none());
    }
}
