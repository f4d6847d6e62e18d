//! The fold from Bitcoin's blocks to each validator's roots and BLS key, the spends of bonds, and
//! timestamps.

use std::collections::BTreeMap;
use std::sync::Arc;

use bitcoin::{OutPoint, Transaction, Txid};
use covenant_protocol::fallback::{Assembler, BlockDigest, Cuts, Fold, Needs, Record, Shape};
use covenant_protocol::{
    BlockRef, Height, IdentityKey, PublicKey, Refusal, Signature, may_spend_bond,
};

use crate::hash::Domain;
use crate::timestamping::{Board, PostedKey, Sighting, Timestamp};
use crate::{ChainId, Consumer, Evidence, Proof, TreeNode, VerifiedVote, Vote, Window};

/// The kinds of a consumer chain's records.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Root = 1,
    BlsKey = 2,
    Compact = 3,
    Full = 4,
}

impl Kind {
    pub(crate) const PREFIX_BYTES: usize = 5;

    /// The first bytes of a chain's records of this kind. They let a reader skip other chains'
    /// records without checking a signature.
    fn prefix(self, chain: &ChainId) -> [u8; Self::PREFIX_BYTES] {
        let [a, b, c, d, ..] = Domain::Chain.hash(chain, &[]);
        [self as u8, a, b, c, d]
    }

    pub(crate) fn record(self, chain: &ChainId, fields: &[&[u8]]) -> Record {
        Record::consumer([&self.prefix(chain)[..], &fields.concat()].concat())
    }

    /// The records of this kind that may count. Timestamps grow with the number of validators.
    fn shape(self, chain: &ChainId) -> Shape {
        let max_bytes = match self {
            // A key, a window, a root and a signature.
            Self::Root => 32 + 8 + 32 + 64,
            // A key, a BLS key with its proof of possession, and a signature.
            Self::BlsKey => 32 + 96 + 48 + 64,
            Self::Compact | Self::Full => usize::MAX,
        };
        Shape::consumer(&self.prefix(chain), max_bytes)
    }

    /// Returns the kind of a record of `chain`, and the payload after its prefix.
    fn of<'a>(record: &'a Record, chain: &ChainId) -> Option<(Self, &'a [u8])> {
        let payload = record.consumer_payload()?;
        [Self::Root, Self::BlsKey, Self::Compact, Self::Full]
            .into_iter()
            .find_map(|kind| Some((kind, payload.strip_prefix(&kind.prefix(chain))?)))
    }
}

/// The message that a validator signs to publish a root.
fn digest(chain: &ChainId, depth: u8, window: Window, root: TreeNode) -> [u8; 32] {
    Domain::Root.hash(chain, &[&[depth], &window.0.to_be_bytes(), &root.0])
}

/// The record that publishes a validator's root for one window.
pub(crate) fn record(
    chain: &ChainId,
    depth: u8,
    key: &IdentityKey,
    window: Window,
    root: TreeNode,
) -> Record {
    let signature = key.sign(digest(chain, depth, window, root), &[0; 32]);
    Kind::Root.record(
        chain,
        &[
            &key.public().to_bytes(),
            &window.0.to_be_bytes(),
            &root.0,
            &signature.0,
        ],
    )
}

/// What Bitcoin says about a consumer chain.
#[derive(Debug, Clone)]
pub struct Registry {
    consumer: Arc<Consumer>,
    assembler: Assembler,
    height: Height,
    roots: BTreeMap<(PublicKey, Window), (TreeNode, Height)>,
    /// The hash of each block from the start height on.
    blocks: Vec<bitcoin::BlockHash>,
    /// Every spend that looks like a bond's, since the bond's package may come later. It is `None`
    /// in a registry that does not follow bonds.
    spends: Option<BTreeMap<OutPoint, (Txid, Height)>>,
    bls_keys: BTreeMap<PublicKey, (Arc<PostedKey>, Height)>,
    /// The timestamps. It stays empty in a registry that does not follow bonds.
    board: Board,
}

impl Registry {
    /// The registry before the chain's first Bitcoin block.
    pub fn new(consumer: Arc<Consumer>) -> Self {
        Self {
            consumer,
            assembler: Assembler::default(),
            height: Height(0),
            roots: BTreeMap::new(),
            blocks: Vec::new(),
            spends: None,
            bls_keys: BTreeMap::new(),
            board: Board::default(),
        }
    }

    /// An empty registry that also follows the spends of bonds, and timestamps.
    pub fn with_bonds(consumer: Arc<Consumer>) -> Self {
        Self {
            spends: Some(BTreeMap::new()),
            ..Self::new(consumer)
        }
    }

    /// The block taken at `height`.
    pub fn block(&self, height: Height) -> Option<BlockRef> {
        let offset = height.0.checked_sub(self.consumer.start_height.0)?;
        let hash = *self.blocks.get(usize::try_from(offset).ok()?)?;
        Some(BlockRef { height, hash })
    }

    /// The transaction that spent a bond or an unbonding output, and its block.
    pub fn spend(&self, coin: OutPoint) -> Option<(Txid, Height)> {
        self.spends.as_ref()?.get(&coin).copied()
    }

    /// The chain's terms.
    pub fn consumer(&self) -> &Arc<Consumer> {
        &self.consumer
    }

    /// The height of the last block taken.
    pub fn height(&self) -> Height {
        self.height
    }

    /// The highest height that is `confirmations` deep.
    pub fn confirmed_height(&self) -> Height {
        self.height.next().minus(self.consumer.confirmations)
    }

    /// The validator's first root for `window`, confirmed or not, and its block.
    pub fn posted(&self, validator: PublicKey, window: Window) -> Option<(TreeNode, Height)> {
        self.roots.get(&(validator, window)).copied()
    }

    /// The validator's first root for `window`, if it is confirmed.
    pub fn root(&self, validator: PublicKey, window: Window) -> Option<TreeNode> {
        self.posted(validator, window)
            .filter(|&(_, height)| height <= self.confirmed_height())
            .map(|(root, _)| root)
    }

    /// Checks a vote against its validator's confirmed root.
    pub fn verify(&self, vote: Vote) -> Result<VerifiedVote, Refusal> {
        let root = self.root(vote.validator, self.consumer.window(vote.height));
        vote.verify(&self.consumer, root)
    }

    /// Whether `block` is on this chain, and `confirmations` deep.
    pub fn is_confirmed(&self, block: BlockRef) -> bool {
        block.height <= self.confirmed_height() && self.block(block.height) == Some(block)
    }

    /// Whether the validator has posted a BLS key. Its first is the only one.
    pub fn has_bls_key(&self, validator: PublicKey) -> bool {
        self.bls_keys.contains_key(&validator)
    }

    /// The validator's BLS key, if its proof of possession holds and it was posted in a block up to
    /// `by`.
    pub(crate) fn bls_key(
        &self,
        validator: PublicKey,
        by: Height,
    ) -> Option<&blst::min_sig::PublicKey> {
        let (key, posted) = self.bls_keys.get(&validator)?;
        if *posted <= by { key.proven() } else { None }
    }

    pub(crate) fn board(&self) -> &Board {
        &self.board
    }

    /// The timestamps that hold votes.
    pub fn full_timestamps(&self) -> impl Iterator<Item = Sighting> {
        self.board.full()
    }

    /// Whether a full timestamp has a quorum for the block of `proof`.
    pub fn has_full_timestamp(&self, proof: &Proof) -> bool {
        self.board
            .voters(proof.height, proof.block_hash)
            .any(|voters| proof.set.is_quorum(&self.consumer, voters))
    }

    /// The double votes that full timestamps show among themselves.
    pub fn double_votes(&self) -> impl Iterator<Item = &Evidence> {
        self.board.double_votes.values()
    }

    /// The double vote that a full timestamp shows together with `vote`.
    pub fn contradiction(&self, vote: &Vote) -> Option<Evidence> {
        self.board.contradiction(vote)
    }

    /// Takes one record of the latest block. Anyone can post any bytes, so a record that is not
    /// valid is ignored.
    fn take_record(&mut self, record: &Record) {
        let Some((kind, payload)) = Kind::of(record, &self.consumer.chain_id) else {
            return;
        };
        let has_periods = self.consumer.timestamps.is_some();
        let follows_timestamps = has_periods && self.spends.is_some();
        match kind {
            Kind::Root => {
                if let Some((slot, root)) = self.read_root(payload) {
                    // A second root would give the validator a second nonce for each height.
                    self.roots.entry(slot).or_insert((root, self.height));
                }
            }
            Kind::BlsKey if has_periods => {
                if let Some((validator, key)) = PostedKey::read(&self.consumer.chain_id, payload) {
                    self.bls_keys
                        .entry(validator)
                        .or_insert((Arc::new(key), self.height));
                }
            }
            Kind::Compact if follows_timestamps => {
                self.take_timestamps(Timestamp::read_compact(payload));
            }
            Kind::Full if follows_timestamps => {
                let timestamps = Timestamp::read_full(&self.consumer, payload);
                self.take_timestamps(timestamps.unwrap_or_default());
            }
            Kind::BlsKey | Kind::Compact | Kind::Full => {}
        }
    }

    fn take_timestamps(&mut self, timestamps: impl IntoIterator<Item = Timestamp>) {
        // A root counts for a timestamp once it is in a block, confirmed or not.
        let is_rooted = |vote: &Vote| {
            let slot = (vote.validator, self.consumer.window(vote.height));
            let posted = self.roots.get(&slot);
            posted.is_some_and(|&(root, _)| vote.clone().verify(&self.consumer, Some(root)).is_ok())
        };
        for timestamp in timestamps {
            self.board.add(timestamp, self.height, is_rooted);
        }
    }

    /// Reads a root record, if its validator has signed it.
    fn read_root(&self, payload: &[u8]) -> Option<((PublicKey, Window), TreeNode)> {
        let (&key, rest) = payload.split_first_chunk()?;
        let (&window, rest) = rest.split_first_chunk()?;
        let (&root, signature) = rest.split_first_chunk()?;
        let key = PublicKey::from_bytes(key).ok()?;
        let window = Window(u64::from_be_bytes(window));
        let root = TreeNode(root);
        let signature = Signature(signature.try_into().ok()?);

        let chain = &self.consumer.chain_id;
        let message = digest(chain, self.consumer.tree_depth, window, root);
        key.verifies(message, &signature)
            .then_some(((key, window), root))
    }
}

impl Fold for Registry {
    fn restarted(&self) -> Self {
        Self {
            spends: self.spends.as_ref().map(|_| BTreeMap::new()),
            ..Self::new(Arc::clone(&self.consumer))
        }
    }

    fn wants(&self, tx: &Transaction) -> bool {
        self.spends.is_some() && tx.input.iter().any(may_spend_bond)
    }

    /// These follow only from [`Self::owner`], since the chain's other terms can be edited.
    fn needed_parts(&self) -> Option<Needs> {
        let follows_bonds = self.spends.is_some();
        let mut kinds = vec![Kind::Root, Kind::BlsKey];
        if follows_bonds {
            kinds.extend([Kind::Compact, Kind::Full]);
        }
        let shapes = kinds.iter().map(|kind| kind.shape(&self.consumer.chain_id));
        Some(Needs::of_consumer(shapes.collect(), follows_bonds))
    }

    fn take_block(&mut self, block: &BlockDigest) {
        self.take_cut_block(block, &Cuts::default());
    }

    fn take_cut_block(&mut self, block: &BlockDigest, cuts: &Cuts) {
        self.height = block.block.height;
        if self.height < self.consumer.start_height {
            return;
        }
        self.blocks.push(block.block.hash);
        if let Some(spends) = &mut self.spends {
            for tx in cuts.excerpts(block) {
                let coins = tx
                    .kept
                    .input
                    .iter()
                    .filter(|input| may_spend_bond(input))
                    .map(|input| input.previous_output);
                // Most transactions spend no bond, and need not be hashed.
                let txid = std::cell::LazyCell::new(|| tx.txid());
                spends.extend(coins.map(|coin| (coin, (*txid, block.block.height))));
            }
        }
        self.assembler.begin_block(self.height);
        for tx in cuts.excerpts(block) {
            if BlockDigest::may_carry_record(tx.kept)
                && let Some((record, _)) = self.assembler.read_excerpt(tx, self.height)
            {
                self.take_record(&record);
            }
        }
    }

    fn start_height(&self) -> Height {
        self.consumer.start_height
    }

    fn owner(&self) -> String {
        // An index stores this text, and opens only for the same text.
        let bonds = if self.spends.is_some() {
            ", with bonds"
        } else {
            ""
        };
        format!(
            "{} on {}{bonds}",
            self.consumer.chain_id, self.consumer.network
        )
    }

    fn interest_blocks(&self) -> u32 {
        2 * u32::from(self.consumer.confirmations)
    }
}
