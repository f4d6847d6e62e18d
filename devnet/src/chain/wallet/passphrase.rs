//! The passphrase of an encrypted wallet, without which it does not sign.

use std::time::SystemTime;

use serde_json::Value;

use super::{Failure, Reply, Wallet, fail, param};

const UNLOCK_NEEDED: i32 = -13;
const PASSPHRASE_INCORRECT: i32 = -14;
const WRONG_ENCRYPTION_STATE: i32 = -15;

/// Core's limit on the time for which a wallet stays unlocked.
const MAX_UNLOCKED_SECS: u64 = 100_000_000;

pub(super) struct Passphrase {
    text: String,
    relock_time: u64,
}

impl Passphrase {
    /// A passphrase that has not been entered yet. An empty one leaves the wallet unencrypted.
    pub(super) fn new(text: String) -> Option<Self> {
        (!text.is_empty()).then_some(Self {
            text,
            relock_time: 0,
        })
    }

    /// The Unix time at which the wallet locks itself, or 0 if it is locked.
    pub(super) fn unlocked_until(&self) -> u64 {
        if self.relock_time > unix_time() {
            self.relock_time
        } else {
            0
        }
    }

    pub(super) fn lock(&mut self) {
        self.relock_time = 0;
    }
}

fn unix_time() -> u64 {
    let elapsed = SystemTime::UNIX_EPOCH.elapsed();
    elapsed.unwrap_or_default().as_secs()
}

impl Wallet {
    fn passphrase_for(&mut self, method: &str) -> Result<&mut Passphrase, Failure> {
        let message =
            format!("Error: running with an unencrypted wallet, but {method} was called.");
        self.passphrase
            .as_mut()
            .ok_or(Failure(WRONG_ENCRYPTION_STATE, message))
    }

    /// Serves `walletpassphrase`.
    pub(super) fn unlock(&mut self, params: &Value) -> Reply {
        let passphrase = self.passphrase_for("walletpassphrase")?;
        let timeout_secs: u64 = param(&params[1])?;
        if params[0] != passphrase.text {
            let message = "Error: The wallet passphrase entered was incorrect.";
            return fail(PASSPHRASE_INCORRECT, message);
        }
        passphrase.relock_time = unix_time() + timeout_secs.min(MAX_UNLOCKED_SECS);
        Ok(Value::Null)
    }

    /// Serves `walletlock`.
    pub(super) fn lock(&mut self) -> Reply {
        self.passphrase_for("walletlock")?.lock();
        Ok(Value::Null)
    }

    pub(super) fn check_unlocked(&self) -> Result<(), Failure> {
        match &self.passphrase {
            Some(passphrase) if passphrase.unlocked_until() == 0 => fail(
                UNLOCK_NEEDED,
                "Error: Please enter the wallet passphrase with walletpassphrase first.",
            ),
            _ => Ok(()),
        }
    }
}
