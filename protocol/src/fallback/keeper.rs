//! What an answerer needs from outside its process.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use bitcoin::Txid;
use covenant_secret::{Seed, Vault, VaultError};

use super::{DueAnswer, Record};
use crate::rounds::Entry;
use crate::{Commitment, Height, Refusal};

/// What is known of a kept copy without reading its one-time secret.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct KeptCopy {
    /// The last block in which the secret could be of use. The first release did not note it.
    pub last: Option<Height>,
    /// The time since the copy was written.
    pub age: Duration,
}

/// What outlives a signer's process: its log, its copies of one-time secrets, and its posts.
pub trait Keeper {
    /// A step that fails may have taken effect or not.
    type Error: From<Refusal> + From<VaultError>;

    /// The log's entry for a challenge.
    fn read(&mut self, challenge: Txid) -> Result<Option<Entry>, Self::Error>;
    /// Returns once the entry is durable.
    fn write(&mut self, entry: &Entry) -> Result<(), Self::Error>;
    /// Logs as erased the open entries of the challenges that are not wanted.
    fn close_unless(&mut self, is_wanted: &dyn Fn(Txid) -> bool) -> Result<(), Self::Error>;
    /// Fresh randomness.
    fn entropy(&mut self, seed: &mut [u8; 32]) -> io::Result<()>;
    /// Keeps a copy of a one-time secret across a restart, if it can. `last` is the last block in
    /// which the secret could be of use, and `commitment` is the one that it makes.
    fn keep_seed(&mut self, challenge: Txid, seed: &Seed, last: Height, commitment: &Commitment);
    /// Lists the kept copies. It is `None` if they cannot be listed at present.
    fn copies(&mut self) -> Option<BTreeMap<Txid, KeptCopy>>;
    /// The copy that was kept for a challenge.
    fn kept_seed(&mut self, challenge: Txid, vault: &Vault) -> Option<Seed>;
    /// Erases the kept copies for the challenges that are not wanted.
    fn erase_seeds_unless(&mut self, is_wanted: &dyn Fn(Txid) -> bool) -> Result<(), Self::Error>;
    /// Erases the kept copy for one challenge.
    fn erase_seed(&mut self, challenge: Txid) -> Result<(), Self::Error>;
    /// Gets a record into a block by `deadline`, paid if possible from the transaction `prefer`.
    fn post(&mut self, record: Record, deadline: Height, prefer: Option<Txid>);
    /// Gets the answer to a roll call into a block by its deadline.
    fn post_answer(&mut self, answer: DueAnswer);
    /// Whether a transaction that was signed for this record has completed it in a block.
    fn is_mined(&mut self, record: &Record) -> bool;
    /// Forgets what was signed for this record, and sends it no more unless it is posted again.
    fn withdraw(&mut self, record: Record) -> Result<(), Self::Error>;
    /// Whether the operator wants the member to rejoin after `offence`.
    fn may_rejoin(&mut self, offence: Txid) -> Result<bool, Self::Error>;
}
