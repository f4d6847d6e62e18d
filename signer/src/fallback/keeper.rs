//! The log, the folder of one-time secrets and the poster, as the answerer uses them. Every call
//! blocks.

use std::collections::BTreeMap;

use bitcoin::Txid;
use covenant_chain::{Follower, Post, PostId, Poster};
use covenant_protocol::fallback::{DueAnswer, Keeper, KeptCopy, Record};
use covenant_protocol::rounds::{Entry, EntryState, Erasure};
use covenant_protocol::{Attempt, Commitment, Height};
use covenant_secret::{Seed, Vault};
use covenant_store::Database;
use tokio::runtime::Handle;

use super::secret_folder::SecretFolder;
use crate::SignerError;
use crate::log::{self, RowId};

/// The answerer's access to the outside. It must be used off the runtime's own threads.
pub(super) struct BlockingKeeper<'a> {
    pub(super) runtime: &'a Handle,
    pub(super) log: &'a Database,
    pub(super) secrets: &'a SecretFolder,
    pub(super) follower: &'a Follower,
    pub(super) poster: &'a mut Poster,
    pub(super) auto_rejoin: bool,
}

impl Keeper for BlockingKeeper<'_> {
    type Error = SignerError;

    fn read(&mut self, challenge: Txid) -> Result<Option<Entry>, SignerError> {
        let reading = log::read(self.log.pool(), RowId::OnChain(challenge));
        Ok(self.runtime.block_on(reading)?)
    }

    fn write(&mut self, entry: &Entry) -> Result<(), SignerError> {
        if let Attempt::OnChain { challenge } = entry.attempt
            && matches!(entry.state, EntryState::Signed { .. })
        {
            self.secrets.withhold(challenge);
        }
        self.runtime.block_on(log::write(self.log.pool(), entry))?;
        if let Attempt::OnChain { challenge } = entry.attempt {
            let message = if entry.state == EntryState::Committed {
                "committing on chain"
            } else {
                "signed on chain, and erased the key"
            };
            tracing::info!(%challenge, request = %entry.request, "{message}");
        }
        Ok(())
    }

    fn close_unless(&mut self, is_wanted: &dyn Fn(Txid) -> bool) -> Result<(), SignerError> {
        self.runtime.block_on(async {
            for txid in log::open_challenges(self.log).await? {
                if is_wanted(txid) {
                    continue;
                }
                log::close(self.log.pool(), RowId::OnChain(txid), Erasure::Timeout).await?;
                tracing::info!(challenge = %txid, "erased the key unsigned");
            }
            Ok(())
        })
    }

    fn entropy(&mut self, secret: &mut [u8; 32]) -> std::io::Result<()> {
        crate::off_chain::fresh_entropy(secret)
    }

    fn keep_seed(&mut self, challenge: Txid, secret: &Seed, last: Height, commitment: &Commitment) {
        // A failure costs only the ability to restart, so the challenge is answered all the same.
        // The answerer misses the copy, and that is reported.
        if let Err(error) = self.secrets.write(challenge, secret, last, commitment) {
            tracing::debug!(%challenge, "kept no copy: {error}");
        }
    }

    fn copies(&mut self) -> Option<BTreeMap<Txid, KeptCopy>> {
        self.secrets.copies()
    }

    fn kept_seed(&mut self, challenge: Txid, vault: &Vault) -> Option<Seed> {
        self.secrets.read(challenge, vault)
    }

    fn erase_seeds_unless(&mut self, is_wanted: &dyn Fn(Txid) -> bool) -> Result<(), SignerError> {
        Ok(self.secrets.erase_unless(is_wanted)?)
    }

    fn erase_seed(&mut self, challenge: Txid) -> Result<(), SignerError> {
        Ok(self.secrets.erase(challenge)?)
    }

    fn post(&mut self, record: Record, deadline: Height, prefer: Option<Txid>) {
        self.poster.add(Post::new(record, deadline, prefer));
    }

    fn post_answer(&mut self, answer: DueAnswer) {
        self.poster.add(Post::answer(&answer));
    }

    fn is_mined(&mut self, record: &Record) -> bool {
        let wallet = self.follower.wallet();
        self.poster.planner().is_mined(record, wallet)
    }

    fn withdraw(&mut self, record: Record) -> Result<(), SignerError> {
        let forgetting = self.poster.forget(self.follower, PostId::of(&record));
        Ok(self.runtime.block_on(forgetting)?)
    }

    /// Writing the order also shows that the log works, without which the member could not answer.
    fn may_rejoin(&mut self, offence: Txid) -> Result<bool, SignerError> {
        self.runtime.block_on(async {
            if log::is_rejoin_ordered(self.log, offence).await? {
                return Ok(true);
            }
            if self.auto_rejoin {
                log::order_rejoin(self.log, offence).await?;
                tracing::info!("the back-off has passed; rejoining");
            }
            Ok(self.auto_rejoin)
        })
    }
}
