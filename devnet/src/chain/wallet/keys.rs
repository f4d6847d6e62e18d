//! A wallet's descriptors, and the scripts and private keys that derive from them.

use std::collections::HashMap;
use std::sync::LazyLock;

use bitcoin::bip32::{ChildNumber, DerivationPath, Xpriv};
use bitcoin::secp256k1::{All, Keypair, Secp256k1};
use bitcoin::{Network, Script, ScriptBuf, XOnlyPublicKey};
use miniscript::descriptor::checksum::desc_checksum;
use miniscript::descriptor::{DescriptorSecretKey, DescriptorType, KeyMap, Wildcard};
use miniscript::{DefiniteDescriptorKey, Descriptor, DescriptorPublicKey, ForEachKey};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::new_key;

pub(super) static SECP: LazyLock<Secp256k1<All>> = LazyLock::new(Secp256k1::new);

/// How many unused scripts of each descriptor the wallet knows: Core's `-keypool`.
const LOOKAHEAD: u32 = 10;

/// The most scripts that an imported descriptor begins with. It is Core's default keypool.
const MAX_IMPORTED_RANGE: u32 = 1_000;

/// Core's address types.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum AddressType {
    Legacy,
    P2shSegwit,
    Bech32,
    Bech32m,
}

impl AddressType {
    pub(super) fn of(script: &Script) -> Option<Self> {
        if script.is_p2tr() {
            Some(Self::Bech32m)
        } else if script.is_p2wpkh() {
            Some(Self::Bech32)
        } else if script.is_p2sh() {
            Some(Self::P2shSegwit)
        } else {
            script.is_p2pkh().then_some(Self::Legacy)
        }
    }
}

/// What the addresses of an active descriptor are handed out for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Receive,
    Change,
}

/// One descriptor of a wallet.
pub(super) struct Keychain {
    descriptor: Descriptor<DescriptorPublicKey>,
    secrets: KeyMap,
    /// An inactive descriptor has none.
    role: Option<Role>,
    /// The scripts that have been derived, by their index.
    scripts: Vec<ScriptBuf>,
    /// The first index that has not been used.
    next: u32,
}

impl Keychain {
    /// Reads a descriptor, which may hold private keys.
    pub(super) fn parse(text: &str, role: Option<Role>) -> Result<Self, String> {
        let (descriptor, secrets) =
            Descriptor::parse_descriptor(&SECP, text).map_err(|error| error.to_string())?;
        let is_hardened = |key: &DescriptorPublicKey| match key {
            DescriptorPublicKey::XPub(key) => {
                let mut steps = key.derivation_path.into_iter();
                key.wildcard == Wildcard::Hardened || steps.any(ChildNumber::is_hardened)
            }
            _ => false,
        };
        if descriptor.is_multipath() || descriptor.for_any_key(is_hardened) {
            return Err("the embedded wallet derives along one unhardened path".into());
        }
        if role.is_some() && !descriptor.has_wildcard() {
            return Err("Active descriptors must be ranged".into());
        }
        Ok(Self {
            descriptor,
            secrets,
            role,
            scripts: Vec::new(),
            next: 0,
        })
    }

    pub(super) fn has_secrets(&self) -> bool {
        !self.secrets.is_empty()
    }

    fn secrets_at(&self, index: u32) -> impl Iterator<Item = Keypair> {
        self.secrets.values().filter_map(move |secret| {
            let key = match secret {
                DescriptorSecretKey::Single(single) => single.key.inner,
                DescriptorSecretKey::XPrv(extended) => {
                    let mut path = extended.derivation_path.clone();
                    if extended.wildcard != Wildcard::None {
                        path = path.child(ChildNumber::Normal { index });
                    }
                    extended.xkey.derive_priv(&SECP, &path).ok()?.private_key
                }
                DescriptorSecretKey::MultiXPrv(_) => return None,
            };
            Some(key.keypair(&SECP))
        })
    }

    /// An entry of `listdescriptors`.
    fn describe(&self) -> Value {
        let mut entry = json!({
            "desc": as_core_writes(&self.descriptor.to_string()), "timestamp": 0,
            "active": self.role.is_some(),
        });
        if let Some(role) = self.role {
            entry["internal"] = json!(role == Role::Change);
        }
        if self.descriptor.has_wildcard() {
            entry["range"] = json!([0, self.scripts.len() - 1]);
            entry["next_index"] = json!(self.next);
        }
        entry
    }
}

/// Where a script of the wallet comes from.
struct Derived {
    keychain: usize,
    index: u32,
    descriptor: Descriptor<DefiniteDescriptorKey>,
}

#[derive(Default)]
pub(super) struct Keys {
    keychains: Vec<Keychain>,
    scripts: HashMap<ScriptBuf, Derived>,
    secrets: HashMap<XOnlyPublicKey, Keypair>,
}

impl Keys {
    /// The eight descriptors of a new wallet: BIPs 44, 49, 84 and 86, for receiving and for change.
    pub(super) fn generate() -> Self {
        let master = Xpriv::new_master(Network::Regtest, &new_key().1).expect("a random seed");
        let fingerprint = master.fingerprint(&SECP);
        let mut keys = Self::default();
        for (purpose, template) in [
            (44, "pkh(KEY)"),
            (49, "sh(wpkh(KEY))"),
            (84, "wpkh(KEY)"),
            (86, "tr(KEY)"),
        ] {
            let path = [purpose, 1, 0].map(|index| ChildNumber::Hardened { index });
            let path = DerivationPath::from(&path[..]);
            let account = master.derive_priv(&SECP, &path).expect("a short path");
            for (branch, role) in [(0, Role::Receive), (1, Role::Change)] {
                let key = format!("[{fingerprint}/{path}]{account}/{branch}/*");
                let keychain = Keychain::parse(&template.replace("KEY", &key), Some(role));
                keys.add(keychain.expect("a standard descriptor"), 0);
            }
        }
        keys
    }

    /// Adds a descriptor, with its scripts up to `last_index` at least, and returns those.
    pub(super) fn add(&mut self, keychain: Keychain, last_index: u32) -> &[ScriptBuf] {
        let position = self.keychains.len();
        self.keychains.push(keychain);
        self.derive(
            position,
            (last_index.min(MAX_IMPORTED_RANGE) + 1).max(LOOKAHEAD),
        );
        &self.keychains[position].scripts
    }

    /// Derives the first `count` scripts of a keychain, or its only one.
    fn derive(&mut self, position: usize, count: u32) {
        let keychain = &mut self.keychains[position];
        let count = if keychain.descriptor.has_wildcard() {
            count
        } else {
            1
        };
        for index in (0..count).skip(keychain.scripts.len()) {
            let descriptor = keychain.descriptor.at_derivation_index(index);
            let descriptor = descriptor.expect("the path is single and unhardened");
            let script = descriptor.script_pubkey();
            for keypair in keychain.secrets_at(index) {
                self.secrets.insert(keypair.x_only_public_key().0, keypair);
            }
            keychain.scripts.push(script.clone());
            let derived = Derived {
                keychain: position,
                index,
                descriptor,
            };
            self.scripts.insert(script, derived);
        }
    }

    /// The next unused script of the active descriptor for `role` and `kind`, which stays unused.
    pub(super) fn peek(&self, role: Role, kind: AddressType) -> Option<ScriptBuf> {
        // Of two such descriptors, the later has replaced the earlier.
        let keychain = self.keychains.iter().rfind(|keychain| {
            keychain.role == Some(role) && AddressType::of(&keychain.scripts[0]) == Some(kind)
        })?;
        keychain.scripts.get(keychain.next as usize).cloned()
    }

    /// Notes that a script has been handed out or paid. Returns its role, if that is news.
    pub(super) fn mark_used(&mut self, script: &Script) -> Option<Role> {
        let derived = self.scripts.get(script)?;
        let position = derived.keychain;
        let next = derived.index + 1;
        if next <= self.keychains[position].next {
            return None;
        }
        self.keychains[position].next = next;
        self.derive(position, next + LOOKAHEAD);
        self.keychains[position].role
    }

    pub(super) fn is_empty(&self) -> bool {
        self.keychains.is_empty()
    }

    pub(super) fn is_mine(&self, script: &Script) -> bool {
        self.scripts.contains_key(script)
    }

    pub(super) fn descriptor(&self, script: &Script) -> Option<&Descriptor<DefiniteDescriptorKey>> {
        self.scripts.get(script).map(|derived| &derived.descriptor)
    }

    pub(super) fn secret(&self, key: XOnlyPublicKey) -> Option<&Keypair> {
        self.secrets.get(&key)
    }

    /// The descriptor of one script, with each key in hex after its origin.
    pub(super) fn inferred_descriptor(&self, script: &Script) -> Option<String> {
        let descriptor = self.descriptor(script)?;
        let mut text = descriptor.to_string();
        descriptor.for_each_key(|key| {
            let public = key.derive_public_key(&SECP).expect("an unhardened path");
            let hex = match descriptor.desc_type() {
                DescriptorType::Tr => XOnlyPublicKey::from(public).to_string(),
                _ => public.to_string(),
            };
            let path = key.full_derivation_path().unwrap_or_default();
            if !path.is_empty() {
                let with_origin = format!("[{}/{path}]{hex}", key.master_fingerprint());
                text = text.replace(&key.to_string(), &with_origin);
            }
            true
        });
        Some(as_core_writes(&text))
    }

    /// The wallet's descriptor that a script derives from.
    pub(super) fn parent_descriptor(&self, script: &Script) -> Option<String> {
        let keychain = &self.keychains[self.scripts.get(script)?.keychain];
        Some(as_core_writes(&keychain.descriptor.to_string()))
    }

    /// The entries of `listdescriptors`.
    pub(super) fn describe(&self) -> Vec<Value> {
        self.keychains.iter().map(Keychain::describe).collect()
    }
}

/// Core marks a hardened step with `h`, which changes the checksum.
fn as_core_writes(descriptor: &str) -> String {
    let body = descriptor.split('#').next().unwrap_or_default();
    let body = body.replace('\'', "h");
    let checksum = desc_checksum(&body).expect("a descriptor's own characters");
    format!("{body}#{checksum}")
}
