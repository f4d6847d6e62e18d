//! Asking a Bitcoin Core wallet whether it holds a key.
//!
//! Core has no call for that. It knows addresses and descriptors, so the key is looked for in those.

use bitcoin::bip32::Xpub;
use bitcoin::{Address, Script};
use covenant_chain::ChainError;
use covenant_protocol::PublicKey;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::rules::ownership::Holding;
use crate::rules::wallet_keys::{
    RangedDescriptor, ScriptKey, in_scripts, internal_key, named_in, scripts_of, untweaked_script,
};
use crate::{CoreWallet, Key};

/// The answer to `getaddressinfo`.
#[derive(Default, Deserialize)]
#[serde(default)]
struct AddressInfo {
    ismine: bool,
    /// Only the legacy wallets of Core 28 and 29 set this.
    iswatchonly: bool,
    /// What the wallet knows of this one address.
    desc: String,
    /// The wallet's descriptor that the address comes from.
    parent_desc: Option<String>,
}

/// Where in a wallet a key is.
enum Location {
    /// It has an address to itself.
    Address(Key),
    Script(ScriptKey),
    /// It is the tweaked key of an address, which has this descriptor.
    OutputKey(String),
    Nowhere,
}

impl CoreWallet {
    /// Finds `key` in the wallet, and returns it with its origin. The tweaked key of a Taproot
    /// address is not found, since the wallet signs no script with it.
    #[doc(hidden)]
    pub async fn find_key(&self, key: PublicKey) -> Result<Option<Key>, ChainError> {
        Ok(match self.locate(key).await? {
            Location::Address(key) | Location::Script(ScriptKey { key, .. }) => Some(key),
            Location::OutputKey(_) | Location::Nowhere => None,
        })
    }

    /// How `key` relates to the wallet. A watch-only wallet stands for the signer that it watches.
    pub(crate) async fn holding(&self, key: PublicKey) -> Result<Holding, ChainError> {
        Ok(match self.locate(key).await? {
            Location::Address(_) => Holding::Held,
            Location::Script(found) if self.has_secret_of(&found).await? => Holding::Held,
            Location::Script(_) => Holding::Unknown,
            Location::OutputKey(descriptor) => Holding::OutputKey {
                internal: internal_key(&descriptor),
            },
            Location::Nowhere => Holding::NotHeld,
        })
    }

    async fn locate(&self, key: PublicKey) -> Result<Location, ChainError> {
        for script in scripts_of(key) {
            if let Some(info) = self.own_address(&script).await?
                && let Some(found) = named_in(&info.desc, key)
            {
                return Ok(Location::Address(found));
            }
        }
        if let Some(info) = self.own_address(&untweaked_script(key)).await? {
            // Core also describes an address that it merely watches as `rawtr`. Only the parent
            // shows whether the wallet has the key untweaked.
            let parent = info.parent_desc.as_ref().unwrap_or(&info.desc);
            return Ok(match named_in(&info.desc, key) {
                Some(found) if parent.starts_with("rawtr(") => Location::Address(found),
                _ => Location::OutputKey(info.desc),
            });
        }
        let found = in_scripts(&self.descriptors().await?, key);
        Ok(found.map_or(Location::Nowhere, Location::Script))
    }

    /// What the wallet knows of the address with `script`, if that is one of its own.
    async fn own_address(&self, script: &Script) -> Result<Option<AddressInfo>, ChainError> {
        let Ok(address) = Address::from_script(script, self.rpc.network()) else {
            return Ok(None);
        };
        let info: AddressInfo = self.rpc.call("getaddressinfo", json!([address])).await?;
        Ok((info.ismine || info.iswatchonly).then_some(info))
    }

    /// The wallet's descriptors, without their private keys.
    async fn descriptors(&self) -> Result<Vec<RangedDescriptor>, ChainError> {
        #[derive(Default, Deserialize)]
        struct Listed {
            descriptors: Vec<Entry>,
        }
        #[derive(Deserialize)]
        struct Entry {
            desc: String,
            #[serde(default)]
            range: (u32, u32),
        }
        let listed: Listed = self.list("listdescriptors").await?;
        let ranged = |entry: Entry| RangedDescriptor {
            text: entry.desc,
            range: entry.range.0..=entry.range.1,
        };
        Ok(listed.descriptors.into_iter().map(ranged).collect())
    }

    /// Whether a key in a script is derived from one of the wallet's private keys.
    async fn has_secret_of(&self, found: &ScriptKey) -> Result<bool, ChainError> {
        #[derive(Deserialize)]
        struct HdKey {
            xpub: Xpub,
            has_private: bool,
        }
        let keys: Vec<HdKey> = self.list("gethdkeys").await?;
        let is_source = |key: &HdKey| key.has_private && found.descends_from(&key.xpub);
        Ok(keys.iter().any(is_source))
    }

    /// Calls a method that lists public keys. A legacy wallet has no such method, and a whitelist
    /// may lack it: the list is then empty.
    async fn list<T>(&self, method: &'static str) -> Result<T, ChainError>
    where
        T: DeserializeOwned + Default,
    {
        match self.rpc.call(method, json!([])).await {
            Err(ChainError::Rpc { .. } | ChainError::Forbidden { .. }) => Ok(T::default()),
            answer => answer,
        }
    }
}
