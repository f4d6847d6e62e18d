//! Having a wallet of Bitcoin Core sign, wherever it keeps its keys.
//!
//! All signing goes through `walletprocesspsbt`, the one call that reaches an external signer.

use std::time::Duration;

use bitcoin::{Psbt, Transaction, Witness};
use covenant_chain::{ChainError, Node, RpcFailure};
use covenant_protocol::printable;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::rules::fee_wallet::Unsigned;
use crate::rules::psbt::{is_anchor, is_final};
use crate::workflow::Observer;
use crate::{CoreWallet, Draft, Signed, StakerError};

const PROCESS: &str = "walletprocesspsbt";

/// How long a person has to find a device, read its screen and confirm.
const PERSON_MINUTES: u64 = 30;
const PERSON_TIMEOUT: Duration = Duration::from_secs(PERSON_MINUTES * 60);

/// This is longer, so that a slow person is not reported as a node that is down.
const CALL_TIMEOUT: Duration = Duration::from_secs((PERSON_MINUTES + 1) * 60);

/// Where a wallet's private keys are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyStore {
    /// In the wallet, ready to sign.
    Unlocked,
    /// In the wallet, behind a passphrase that has not been given.
    Locked,
    /// In an external signer (`-signer`), at which a person confirms.
    Device,
    /// Somewhere that the node cannot reach.
    WatchOnly,
}

/// What came of asking a wallet to sign a PSBT of type `P`.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "a PSBT is as large as `Signed`")]
pub enum Signing<P> {
    /// It has signed every input.
    Signed(Signed),
    /// It is watch-only, or lacks a key. This is the PSBT with all that the wallet could add.
    NeedsSigner(P),
}

/// Why a wallet has not signed.
#[derive(Debug, thiserror::Error)]
enum WalletError {
    #[error(
        "the wallet {} is locked; unlock it with Bitcoin Core's `walletpassphrase`, and run this again",
        printable(.0)
    )]
    Locked(String),
    #[error(
        "the external signer of the wallet {} did not sign ({}), so nothing was sent. Connect and unlock the device, run this again, and confirm on the device",
        printable(.wallet),
        printable(.cause)
    )]
    DeviceFailed { wallet: String, cause: String },
    #[error(
        "the wallet {} did not sign within {PERSON_MINUTES} minutes, so nothing was sent. Cancel any question on its device, and run this again",
        printable(.0)
    )]
    TimedOut(String),
    #[error(
        "the wallet {} cannot sign this: it is watch-only, or lacks a key",
        printable(.0)
    )]
    CannotSign(String),
}

impl From<WalletError> for StakerError {
    fn from(error: WalletError) -> Self {
        Self::Signed(error.to_string())
    }
}

/// A kind of PSBT that a wallet can be asked to sign.
pub trait Signable: Sized {
    /// The PSBT in base64, for a wallet with this key store.
    fn for_wallet(&self, store: KeyStore) -> String;

    /// Parses the PSBT that the wallet has returned.
    fn from_wallet(base64: &str) -> Result<Self, StakerError>;

    /// Whether `answer` has all the signatures that were asked for.
    fn is_signed_in(&self, answer: &Signed) -> bool;
}

impl Signable for Draft {
    fn for_wallet(&self, _: KeyStore) -> String {
        self.to_base64()
    }

    fn from_wallet(base64: &str) -> Result<Self, StakerError> {
        Self::parse(base64.as_bytes())
    }

    fn is_signed_in(&self, answer: &Signed) -> bool {
        answer.clone().finish().is_ok()
    }
}

impl Signable for Psbt {
    fn for_wallet(&self, store: KeyStore) -> String {
        let mut psbt = self.clone();
        // Core asks a device again for each of the wallet's descriptors, until every input has a
        // witness. An anchor never gets one, so it is lent one, which no signature covers.
        for input in &mut psbt.inputs {
            if store == KeyStore::Device && is_anchor(input.witness_utxo.as_ref()) {
                input.final_script_witness = Some(Witness::from_slice(&[[0]]));
            }
        }
        psbt.to_string()
    }

    fn from_wallet(base64: &str) -> Result<Self, StakerError> {
        let psbt = parse_answer(base64)?.psbt().cloned();
        psbt.ok_or_else(|| ChainError::Garbled(PROCESS, "not a PSBT".to_owned()).into())
    }

    /// A delegation's slash cannot be finished by its owner, so a new signature for a leaf will do.
    fn is_signed_in(&self, answer: &Signed) -> bool {
        let has_signed_leaves = answer.psbt().is_some_and(|answer| {
            let mut inputs = self.inputs.iter().zip(&answer.inputs);
            inputs.all(|(before, after)| {
                is_final(after) || after.tap_script_sigs.len() > before.tap_script_sigs.len()
            })
        });
        has_signed_leaves || answer.clone().finish().is_ok()
    }
}

impl CoreWallet {
    /// Has the wallet sign the funding PSBT.
    pub async fn sign(&self, funding: &Draft) -> Result<Signed, StakerError> {
        Ok(parse_answer(
            &self.add_signatures(funding.to_base64()).await?,
        )?)
    }

    /// Has the wallet add what signatures it can.
    pub async fn sign_psbt(&self, psbt: &Psbt) -> Result<Signed, StakerError> {
        Ok(parse_answer(&self.add_signatures(psbt.to_string()).await?)?)
    }

    /// The wallet's name.
    #[doc(hidden)]
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Asks the wallet where its keys are.
    #[doc(hidden)]
    pub async fn key_store(&self) -> Result<KeyStore, ChainError> {
        #[derive(Deserialize)]
        struct Info {
            private_keys_enabled: bool,
            #[serde(default)]
            external_signer: bool,
            /// Only an encrypted wallet has this. It is 0 while the wallet is locked.
            unlocked_until: Option<u64>,
        }
        let info: Info = match self.rpc.call("getwalletinfo", json!([])).await {
            // An `rpcwhitelist` need not allow the question. Signing then shows what the wallet is.
            Err(ChainError::Forbidden { .. }) => return Ok(KeyStore::Unlocked),
            answer => answer?,
        };
        Ok(if info.external_signer {
            KeyStore::Device
        } else if !info.private_keys_enabled {
            KeyStore::WatchOnly
        } else if info.unlocked_until == Some(0) {
            KeyStore::Locked
        } else {
            KeyStore::Unlocked
        })
    }

    /// Refuses a wallet that wants its passphrase, before work is done that it could not finish.
    #[doc(hidden)]
    pub async fn check_unlocked(&self) -> Result<(), StakerError> {
        match self.key_store().await? {
            KeyStore::Locked => Err(WalletError::Locked(self.name.clone()).into()),
            _ => Ok(()),
        }
    }

    /// Tells the person to look at the wallet's device, if it has one.
    fn announce(&self, store: KeyStore, observer: &impl Observer) {
        if store == KeyStore::Device {
            observer.wait_for(&format_args!(
                "Confirm on the device of the wallet {}. This waits up to {PERSON_MINUTES} minutes.",
                printable(&self.name)
            ));
        }
    }

    /// Has the wallet sign `psbt`, and waits for the person at its device if it has one.
    #[doc(hidden)]
    pub async fn sign_for<P: Signable>(
        &self,
        psbt: &P,
        observer: &impl Observer,
    ) -> Result<Signing<P>, StakerError> {
        let store = self.key_store().await?;
        self.announce(store, observer);
        self.sign_in(store, psbt).await
    }

    /// Has the wallet add the coins and the key paths that it knows, and no signature.
    #[doc(hidden)]
    pub async fn fill_in(&self, psbt: &Psbt) -> Result<Psbt, StakerError> {
        Psbt::from_wallet(&self.add_paths(psbt.to_string()).await?)
    }

    /// Signs the wallet's inputs of a transaction whose other inputs need no signature.
    pub(super) async fn sign_transaction(
        &self,
        unsigned: &Unsigned,
    ) -> Result<Transaction, StakerError> {
        let store = self.key_store().await?;
        match self.sign_in(store, &psbt_of(unsigned)).await? {
            Signing::Signed(signed) => Ok(signed.finish()?),
            Signing::NeedsSigner(_) => Err(self.cannot_sign()),
        }
    }

    /// The error for a caller that has no other signer to turn to.
    pub(crate) fn cannot_sign(&self) -> StakerError {
        WalletError::CannotSign(self.name.clone()).into()
    }

    async fn sign_in<P: Signable>(
        &self,
        store: KeyStore,
        psbt: &P,
    ) -> Result<Signing<P>, StakerError> {
        let mut text = psbt.for_wallet(store);
        // A wallet passes a PSBT to its device as it is, without the paths that the device needs.
        if matches!(store, KeyStore::Device | KeyStore::WatchOnly) {
            text = self.add_paths(text).await?;
        }
        if store != KeyStore::WatchOnly {
            text = tokio::time::timeout(PERSON_TIMEOUT, self.add_signatures(text))
                .await
                .map_err(|_| WalletError::TimedOut(self.name.clone()))?
                .map_err(|error| self.explain(store, error))?;
        }
        let answer = parse_answer(&text)?;
        if psbt.is_signed_in(&answer) {
            return Ok(Signing::Signed(answer));
        }
        Ok(Signing::NeedsSigner(P::from_wallet(&text)?))
    }

    async fn add_paths(&self, psbt: String) -> Result<String, ChainError> {
        let sign = false;
        process(&self.rpc, json!([psbt, sign])).await
    }

    /// The call is never repeated after the node has taken it, so a person is asked once.
    async fn add_signatures(&self, psbt: String) -> Result<String, ChainError> {
        process(&self.rpc.with_timeout(CALL_TIMEOUT), json!([psbt])).await
    }

    fn explain(&self, store: KeyStore, error: ChainError) -> StakerError {
        let wallet = self.name.clone();
        if error.rpc_failure() == Some(RpcFailure::WalletLocked) {
            return WalletError::Locked(wallet).into();
        }
        match error {
            // Core's code for a device that is missing or declines depends on its version.
            ChainError::Rpc { message: cause, .. } if store == KeyStore::Device => {
                WalletError::DeviceFailed { wallet, cause }.into()
            }
            other => other.into(),
        }
    }
}

async fn process(wallet: &Node, params: Value) -> Result<String, ChainError> {
    #[derive(Deserialize)]
    struct Answer {
        psbt: String,
    }
    let answer: Answer = wallet.call(PROCESS, params).await?;
    Ok(answer.psbt)
}

/// Parses the wallet's PSBT, and takes back any witness that an anchor was lent.
fn parse_answer(base64: &str) -> Result<Signed, ChainError> {
    let mut signed = Signed::from_text(base64)
        .map_err(|cause| ChainError::Garbled(PROCESS, cause.to_string()))?;
    if let Some(psbt) = signed.psbt_mut() {
        for input in &mut psbt.inputs {
            if is_anchor(input.witness_utxo.as_ref()) {
                input.final_script_witness = None;
            }
        }
    }
    Ok(signed)
}

/// The PSBT of `unsigned`. It names the segwit coins, since the wallet may not know an anchor or
/// the output of a transaction that has still to be sent.
pub(crate) fn psbt_of(unsigned: &Unsigned) -> Psbt {
    let mut psbt = Psbt::from_unsigned_tx(unsigned.tx.clone()).expect("nothing has signed it");
    for (input, coin) in psbt.inputs.iter_mut().zip(&unsigned.spent) {
        if coin.script_pubkey.is_witness_program() {
            input.witness_utxo = Some(coin.clone());
        }
    }
    psbt
}
