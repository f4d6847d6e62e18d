//! The log, the seed folder and the poster, as the answers to challenges use them. Every call blocks.

use bitcoin::Txid;
use covenant_chain::{Follower, Post, Poster};
use covenant_protocol::fallback::{Keeper, Record};
use covenant_protocol::rounds::{Entry, EntryState, Erasure};
use covenant_protocol::{Attempt, Height};
use covenant_secret::{Seed, Vault};
use covenant_store::Database;
use tokio::runtime::Handle;

use super::seed_folder::SeedFolder;
use crate::SignerError;
use crate::log::{self, RowId};

pub(super) struct Keeping<'a> {
    pub(super) runtime: &'a Handle,
    pub(super) log: &'a Database,
    pub(super) folder: &'a SeedFolder,
    pub(super) follower: &'a Follower,
    pub(super) poster: &'a mut Poster,
}

impl Keeper for Keeping<'_> {
    type Error = SignerError;

    fn read(&mut self, challenge: Txid) -> Result<Option<Entry>, SignerError> {
        Ok(self
            .runtime
            .block_on(log::read(self.log.pool(), RowId::OnChain(challenge)))?)
    }

    fn write(&mut self, entry: &Entry) -> Result<(), SignerError> {
        self.runtime.block_on(log::write(self.log.pool(), entry))?;
        if let Attempt::OnChain { challenge } = entry.attempt {
            let deed = if entry.state == EntryState::Committed {
                "committing on chain"
            } else {
                "signed on chain, and erased the key"
            };
            tracing::info!(%challenge, request = %entry.request, "{deed}");
        }
        Ok(())
    }

    fn close_unless(&mut self, is_wanted: &dyn Fn(Txid) -> bool) -> Result<(), SignerError> {
        self.runtime.block_on(async {
            for txid in log::open_challenges(self.log)
                .await?
                .into_iter()
                .filter(|&txid| !is_wanted(txid))
            {
                log::close(self.log.pool(), RowId::OnChain(txid), Erasure::Timeout).await?;
                tracing::info!(challenge = %txid, "erased the key unsigned");
            }
            Ok(())
        })
    }

    fn entropy(&mut self, seed: &mut [u8; 32]) -> std::io::Result<()> {
        crate::desk::fresh_entropy(seed)
    }

    fn keep_seed(&mut self, challenge: Txid, seed: &Seed) {
        self.folder.write(challenge, seed);
    }

    fn kept_seed(&mut self, challenge: Txid, vault: &Vault) -> Option<Seed> {
        self.folder.read(challenge, vault)
    }

    fn erase_seeds_unless(&mut self, is_wanted: &dyn Fn(Txid) -> bool) -> Result<(), SignerError> {
        Ok(self.folder.erase_unless(is_wanted)?)
    }

    fn erase_seed(&mut self, challenge: Txid) -> Result<(), SignerError> {
        Ok(self.folder.erase(challenge)?)
    }

    fn post(&mut self, record: Record, deadline: Height, prefer: Option<Txid>) {
        self.poster.add(Post::new(record, deadline, prefer));
    }

    fn withdraw(&mut self, record: Record) -> Result<(), SignerError> {
        let id = Post::new(record, Height(0), None).id();
        Ok(self
            .runtime
            .block_on(self.poster.forget(self.follower, id))?)
    }
}
