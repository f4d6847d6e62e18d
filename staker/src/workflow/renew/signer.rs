//! Who signs a renewal, and finding out that they can before the committee is asked.

use std::fmt;
use std::path::Path;

use covenant_chain::ChainError;
use covenant_config::read_spending_key;
use covenant_protocol::{IdentityKey, PublicKey};

use super::BondRenewal;
use crate::rules::spend::BondKey;
use crate::workflow::spend_signing::key_not_in_wallet;
use crate::workflow::{KeyStore, OwnerEvidence, WorkflowError};
use crate::{CoreWallet, Draft, Key};

/// Who signs a renewal as the old bond's owner.
#[derive(Debug, Clone, Copy)]
pub enum RenewalSigner<'a> {
    /// The private key in this file.
    KeyFile(&'a Path),
    /// The node's wallet of this name. A watch-only one leaves it to an outside signer.
    Wallet(&'a str),
    /// An outside signer.
    Psbt {
        /// Where its PSBT is written.
        path: &'a Path,
        /// A wallet of the node that tells the origins of the keys, and signs nothing.
        wallet: Option<&'a str>,
    },
}

/// A signer in which no fault has been found.
pub(super) enum ReadySigner {
    Key(IdentityKey),
    Wallet(CoreWallet),
    /// An outside signer, and the wallet that watches it.
    Outside(Option<CoreWallet>),
}

impl fmt::Debug for ReadySigner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ReadySigner")
    }
}

impl ReadySigner {
    /// Refuses a key that is not the old owner's, and a wallet that is locked or lacks that key.
    pub(super) async fn check(wish: &BondRenewal<'_>) -> Result<Self, WorkflowError> {
        let node = wish.node;
        let old = wish.old.bond.package();
        let owner = BondKey::Owner(old.request.owner);
        let name = match wish.signer {
            RenewalSigner::KeyFile(path) => {
                let key = read_spending_key(path, old.network)?;
                owner.check(&key)?;
                return Ok(Self::Key(key));
            }
            RenewalSigner::Psbt { wallet, .. } => {
                return Ok(Self::Outside(
                    wallet.map(|name| CoreWallet::new(node, name)),
                ));
            }
            RenewalSigner::Wallet(name) => name,
        };

        let wallet = CoreWallet::new(node, name);
        let store = wallet.key_store().await?;
        // A device derives any key whose origin it is told, whether or not the wallet lists it.
        let can_derive = store == KeyStore::Device && wish.old.origins.knows(owner.public());
        match wallet.find_key(owner.public()).await {
            Ok(None) if !can_derive => return Err(key_not_in_wallet(owner, &wallet)),
            Err(error) if !error.is_method_unavailable() => return Err(error.into()),
            _ => {}
        }
        if store == KeyStore::WatchOnly {
            return Ok(Self::Outside(Some(wallet)));
        }
        wallet.check_unlocked().await?;
        Ok(Self::Wallet(wallet))
    }

    pub(super) fn is_outside(&self) -> bool {
        matches!(self, Self::Outside(_))
    }

    /// The wallet, if it is to sign.
    pub(super) fn signing_wallet(&self) -> Option<&CoreWallet> {
        match self {
            Self::Wallet(wallet) => Some(wallet),
            Self::Key(_) | Self::Outside(_) => None,
        }
    }

    fn wallet(&self) -> Option<&CoreWallet> {
        match self {
            Self::Wallet(wallet) => Some(wallet),
            Self::Outside(wallet) => wallet.as_ref(),
            Self::Key(_) => None,
        }
    }

    /// `key` with its origin, if there is a wallet that tells it.
    pub(super) async fn find_key(&self, key: PublicKey) -> Result<Option<Key>, ChainError> {
        let Some(wallet) = self.wallet() else {
            return Ok(None);
        };
        match wallet.find_key(key).await {
            Err(error) if error.is_method_unavailable() => Ok(None),
            answer => answer,
        }
    }

    /// What shows whether a key is the old owner's too. `draft` names that owner and its wallet.
    pub(super) fn evidence<'a>(&'a self, draft: &'a Draft) -> OwnerEvidence<'a> {
        match self.wallet() {
            Some(wallet) => OwnerEvidence::Wallet(wallet),
            None => OwnerEvidence::Draft(draft),
        }
    }
}
