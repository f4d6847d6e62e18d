//! An imitation of Bitcoin Core's descriptor wallets, with Core's names, fields and error codes.
//!
//! It lets the staker's commands be tested where there is no Core. A method or an option that it
//! does not imitate is an error. It writes PSBTs of version 0, has no external signer, and keeps
//! its keys in plain memory, whatever the passphrase.

mod addresses;
mod coins;
mod funding;
mod history;
mod keys;
mod passphrase;
mod payments;
mod signing;

use std::collections::{BTreeMap, HashMap};

use bitcoin::ScriptBuf;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use self::coins::Locks;
use self::history::History;
use self::keys::{Keys, Role};
use self::passphrase::Passphrase;
use super::Failure;
use super::rpc::{self, Reply, param};
use super::state::Chain;

const WALLET_ERROR: i32 = -4;
const INVALID_ADDRESS_OR_KEY: i32 = -5;
const INVALID_PARAMETER: i32 = -8;
const WALLET_NOT_FOUND: i32 = -18;
const WALLET_NOT_SPECIFIED: i32 = -19;
const DESERIALIZATION_ERROR: i32 = -22;
const WALLET_ALREADY_LOADED: i32 = -35;

fn fail<T>(code: i32, message: impl Into<String>) -> Result<T, Failure> {
    Err(Failure(code, message.into()))
}

/// Reads a parameter that may be left out.
fn param_or<T: DeserializeOwned>(value: &Value, default: T) -> Result<T, Failure> {
    Ok(param::<Option<T>>(value)?.unwrap_or(default))
}

/// Refuses a parameter that Core would heed and this wallet would not.
fn refuse_if(is_given: bool, what: &str) -> Result<(), Failure> {
    if is_given {
        let message = format!("the embedded wallet does not imitate {what}");
        return fail(INVALID_PARAMETER, message);
    }
    Ok(())
}

struct Wallet {
    name: String,
    keys: Keys,
    has_private_keys: bool,
    passphrase: Option<Passphrase>,
    /// Core's address book. A script of the wallet that is not in it counts as change.
    labels: HashMap<ScriptBuf, String>,
    history: History,
    locks: Locks,
}

impl Wallet {
    /// The answer to `getwalletinfo`.
    fn describe(&self) -> Value {
        let mut info = json!({
            "walletname": self.name, "txcount": self.history.iter().count(), "descriptors": true,
            "private_keys_enabled": self.has_private_keys, "external_signer": false,
            "avoid_reuse": false, "scanning": false,
        });
        if let Some(passphrase) = &self.passphrase {
            info["unlocked_until"] = json!(passphrase.unlocked_until());
        }
        info
    }
}

/// All wallets of the embedded chain.
#[derive(Default)]
pub(super) struct Wallets {
    loaded: BTreeMap<String, Wallet>,
    unloaded: BTreeMap<String, Wallet>,
}

impl Wallets {
    /// Answers a call for the wallet `name` or for the chain, and shows the wallets its effects.
    pub(super) fn serve(
        &mut self,
        chain: &mut Chain,
        name: Option<&str>,
        method: &str,
        params: &Value,
    ) -> Reply {
        let reply = match method {
            "createwallet" => self.create(chain, params),
            "listwallets" => Ok(json!(self.loaded.keys().collect::<Vec<_>>())),
            "loadwallet" => self.load(param(&params[0])?),
            "unloadwallet" => self.unload(params[0].as_str().or(name)),
            _ => dispatch(self.find(name), chain, method, params),
        };
        for wallet in self.loaded.values_mut() {
            wallet.follow(chain);
        }
        reply
    }

    fn find(&mut self, name: Option<&str>) -> Result<&mut Wallet, Failure> {
        let (found, message) = match name {
            Some(name) => (
                self.loaded.get_mut(name),
                "Requested wallet does not exist or is not loaded",
            ),
            None if self.loaded.len() > 1 => {
                return fail(WALLET_NOT_SPECIFIED, "Multiple wallets are loaded.");
            }
            None => (self.loaded.values_mut().next(), "No wallet is loaded."),
        };
        found.ok_or_else(|| Failure(WALLET_NOT_FOUND, message.into()))
    }

    fn create(&mut self, chain: &Chain, params: &Value) -> Reply {
        let name: String = param(&params[0])?;
        let has_private_keys = !param_or(&params[1], false)?;
        let is_blank = param_or(&params[2], false)?;
        let passphrase = Passphrase::new(param_or(&params[3], String::new())?);
        refuse_if(params[4] == true, "avoid_reuse")?;
        refuse_if(params[5] == false, "legacy wallets")?;
        refuse_if(params[7] == true, "external signers")?;
        if self.loaded.contains_key(&name) || self.unloaded.contains_key(&name) {
            return fail(WALLET_ERROR, "Database already exists.");
        }
        if passphrase.is_some() && !has_private_keys {
            let message = "Passphrase provided but private keys are disabled.";
            return fail(WALLET_ERROR, message);
        }
        let keys = if has_private_keys && !is_blank {
            Keys::generate()
        } else {
            Keys::default()
        };
        let wallet = Wallet {
            name: name.clone(),
            keys,
            has_private_keys,
            passphrase,
            labels: HashMap::new(),
            history: History::starting_at(chain),
            locks: Locks::default(),
        };
        self.loaded.insert(name.clone(), wallet);
        Ok(json!({"name": name}))
    }

    /// Makes a wallet forget what Core keeps only in memory, as a restart of the node would.
    fn unload(&mut self, name: Option<&str>) -> Reply {
        let name = self.find(name)?.name.clone();
        if let Some(mut wallet) = self.loaded.remove(&name) {
            wallet.locks.restart();
            if let Some(passphrase) = &mut wallet.passphrase {
                passphrase.lock();
            }
            self.unloaded.insert(name, wallet);
        }
        Ok(json!({}))
    }

    fn load(&mut self, name: String) -> Reply {
        if self.loaded.contains_key(&name) {
            let message = format!("Wallet \"{name}\" is already loaded.");
            return fail(WALLET_ALREADY_LOADED, message);
        }
        let Some(wallet) = self.unloaded.remove(&name) else {
            return fail(WALLET_NOT_FOUND, "Path does not exist.");
        };
        self.loaded.insert(name.clone(), wallet);
        Ok(json!({"name": name}))
    }
}

/// Only a wallet's methods fail for want of a wallet. The chain's are served at every path.
fn dispatch(
    wallet: Result<&mut Wallet, Failure>,
    chain: &mut Chain,
    method: &str,
    params: &Value,
) -> Reply {
    match method {
        "getwalletinfo" => Ok(wallet?.describe()),
        "walletpassphrase" => wallet?.unlock(params),
        "walletlock" => wallet?.lock(),
        "getnewaddress" => wallet?.new_address(Role::Receive, &params[1], &params[0]),
        "getrawchangeaddress" => wallet?.new_address(Role::Change, &params[0], &Value::Null),
        "getaddressinfo" => wallet?.describe_address(&params[0]),
        "listdescriptors" => wallet?.list_descriptors(params),
        "importdescriptors" => wallet?.import_descriptors(chain, &params[0]),
        "getbalance" => wallet?.balance(chain, params),
        "listunspent" => wallet?.list_unspent(chain, params),
        "lockunspent" => wallet?.lock_unspent(chain, params),
        "listlockunspent" => Ok(wallet?.locks.describe()),
        "walletcreatefundedpsbt" => wallet?.create_funded_psbt(chain, params),
        "sendtoaddress" => wallet?.send_to_address(chain, params),
        "walletprocesspsbt" => wallet?.process_psbt(params),
        "signrawtransactionwithwallet" => wallet?.sign_raw_transaction(chain, params),
        "listtransactions" => wallet?.list_transactions(chain, params),
        "gettransaction" => wallet?.describe_transaction(chain, params),
        "abandontransaction" => wallet?.abandon_transaction(chain, &params[0]),
        _ => rpc::dispatch(chain, method, params),
    }
}
