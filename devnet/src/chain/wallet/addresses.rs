//! The methods that hand out and describe addresses, and that list and import descriptors.

use bitcoin::{Address, Network, Script};
use miniscript::ForEachKey;
use serde::Deserialize;
use serde_json::{Value, json};

use super::keys::{AddressType, Keychain, Role, SECP};
use super::{
    Chain, Failure, INVALID_ADDRESS_OR_KEY, Reply, WALLET_ERROR, Wallet, fail, param, param_or,
    refuse_if, rpc,
};

const KEYPOOL_RAN_OUT: i32 = -12;

/// One request of `importdescriptors`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Import {
    desc: String,
    /// The whole chain is scanned, whatever this says.
    #[serde(rename = "timestamp")]
    _timestamp: Value,
    #[serde(default)]
    active: bool,
    #[serde(default)]
    internal: bool,
    #[serde(default)]
    range: Value,
    #[serde(default)]
    label: String,
}

pub(super) fn address_of(script: &Script) -> Option<Address> {
    Address::from_script(script, Network::Regtest).ok()
}

impl Wallet {
    /// Serves `getnewaddress` and `getrawchangeaddress`.
    pub(super) fn new_address(&mut self, role: Role, kind: &Value, label: &Value) -> Reply {
        let label = param_or(label, String::new())?;
        let Ok(address_type) = param_or(kind, AddressType::Bech32) else {
            let message = format!("Unknown address type {kind}");
            return fail(INVALID_ADDRESS_OR_KEY, message);
        };
        if self.keys.is_empty() {
            return fail(WALLET_ERROR, "Error: This wallet has no available keys");
        }
        let Some(script) = self.keys.peek(role, address_type) else {
            let kind = kind.as_str().unwrap_or("bech32");
            let message = format!("Error: No {kind} addresses available.");
            return fail(KEYPOOL_RAN_OUT, message);
        };
        self.keys.mark_used(&script);
        if role == Role::Receive {
            self.labels.insert(script.clone(), label);
        }
        Ok(json!(address_of(&script)))
    }

    pub(super) fn is_change(&self, script: &Script) -> bool {
        self.keys.is_mine(script) && !self.labels.contains_key(script)
    }

    /// Serves `getaddressinfo`.
    pub(super) fn describe_address(&self, address: &Value) -> Reply {
        let script = rpc::script(address)?;
        let is_mine = self.keys.is_mine(&script);
        let mut info = json!({
            "address": address, "scriptPubKey": script, "ismine": is_mine, "solvable": is_mine,
            "iswatchonly": false, "iswitness": script.is_witness_program(),
            "ischange": self.is_change(&script), "labels": Vec::from_iter(self.labels.get(&script)),
        });
        let Some(descriptor) = self.keys.descriptor(&script) else {
            return Ok(info);
        };
        info["desc"] = json!(self.keys.inferred_descriptor(&script));
        info["parent_desc"] = json!(self.keys.parent_descriptor(&script));

        let mut keys = Vec::new();
        descriptor.for_each_key(|key| {
            keys.push(key.clone());
            true
        });
        if let [key] = &keys[..] {
            let path = key.full_derivation_path().unwrap_or_default();
            info["hdkeypath"] = json!(format!("m/{path}").replace('\'', "h"));
            info["hdmasterfingerprint"] = json!(key.master_fingerprint());
            // Core shows no `pubkey` for a Taproot address.
            if !script.is_p2tr() {
                info["pubkey"] = json!(key.derive_public_key(&SECP).ok());
            }
        }
        Ok(info)
    }

    /// Serves `listdescriptors`.
    pub(super) fn list_descriptors(&self, params: &Value) -> Reply {
        refuse_if(params[0] == true, "the export of private keys")?;
        Ok(json!({"wallet_name": self.name, "descriptors": self.keys.describe()}))
    }

    /// Serves `importdescriptors`, which reports each request's fate in a successful reply.
    pub(super) fn import_descriptors(&mut self, chain: &Chain, requests: &Value) -> Reply {
        self.check_unlocked()?;
        let mut results = Vec::new();
        for request in param::<Vec<Import>>(requests)? {
            results.push(match self.import(request) {
                Ok(()) => json!({"success": true}),
                Err(Failure(code, message)) => {
                    json!({"success": false, "error": {"code": code, "message": message}})
                }
            });
        }
        self.rescan(chain);
        Ok(json!(results))
    }

    fn import(&mut self, request: Import) -> Result<(), Failure> {
        if !request.desc.contains('#') {
            return fail(INVALID_ADDRESS_OR_KEY, "Missing checksum");
        }
        let role = if request.internal {
            Role::Change
        } else {
            Role::Receive
        };
        let keychain = Keychain::parse(&request.desc, request.active.then_some(role))
            .map_err(|cause| Failure(INVALID_ADDRESS_OR_KEY, cause))?;
        if keychain.has_secrets() != self.has_private_keys {
            let message = if self.has_private_keys {
                "Cannot import descriptor without private keys to a wallet with private keys enabled"
            } else {
                "Cannot import private keys to a wallet with private keys disabled"
            };
            return fail(WALLET_ERROR, message);
        }
        // A range is its end, or a pair.
        let last_index = param_or(request.range.get(1).unwrap_or(&request.range), 0)?;
        // Only a descriptor without a range enters the address book at once.
        if let [script] = self.keys.add(keychain, last_index)
            && role == Role::Receive
        {
            self.labels.insert(script.clone(), request.label);
        }
        Ok(())
    }
}
