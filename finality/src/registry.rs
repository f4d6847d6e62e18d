//! The fold from Bitcoin's blocks to each validator's roots, and to the spends of bonds.

use std::collections::BTreeMap;
use std::sync::Arc;

use bitcoin::{OutPoint, Transaction, Txid};
use covenant_protocol::fallback::{Assembler, BlockDigest, Fold, Record};
use covenant_protocol::{BlockRef, Height, IdentityKey, PublicKey, Refusal, Signature, may_spend_bond};

use crate::hash::Domain;
use crate::{ChainId, Consumer, TreeNode, VerifiedVote, Vote, Window};

const ROOT: u8 = 1;

/// What a chain's records of one kind begin with, so that others' cost no signature check.
pub(crate) fn prefix(kind: u8, chain: &ChainId) -> [u8; 5] {
    let [a, b, c, d, ..] = Domain::Chain.hash(chain, &[]);
    [kind, a, b, c, d]
}

fn digest(chain: &ChainId, depth: u8, window: Window, root: TreeNode) -> [u8; 32] {
    Domain::Root.hash(chain, &[&[depth], &window.0.to_be_bytes(), &root.0])
}

pub(crate) fn record(
    chain: &ChainId,
    depth: u8,
    key: &IdentityKey,
    window: Window,
    root: TreeNode,
) -> Record {
    let signature = key.sign(digest(chain, depth, window, root), &[0; 32]);
    Record::consumer(
        [&prefix(ROOT, chain)[..], &key.public().to_bytes(), &window.0.to_be_bytes(), &root.0, &signature.0]
            .concat(),
    )
}

/// What Bitcoin says about a consumer chain.
#[derive(Debug, Clone)]
pub struct Registry {
    consumer: Arc<Consumer>,
    assembler: Assembler,
    height: Height,
    roots: BTreeMap<(PublicKey, Window), (TreeNode, Height)>,
    /// From the start height on.
    blocks: Vec<bitcoin::BlockHash>,
    /// Whatever looks like a bond's spend is kept, since its package may come later.
    spends: Option<BTreeMap<OutPoint, (Txid, Height)>>,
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
        }
    }

    /// The same, following bonds too.
    pub fn with_bonds(consumer: Arc<Consumer>) -> Self {
        Self { spends: Some(BTreeMap::new()), ..Self::new(consumer) }
    }

    /// The block taken at `height`.
    pub fn block(&self, height: Height) -> Option<BlockRef> {
        let offset = usize::try_from(height.0.checked_sub(self.consumer.start_height.0)?).ok()?;
        self.blocks.get(offset).map(|&hash| BlockRef { height, hash })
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

    /// That root, if it is confirmed.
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

    fn read_root(&self, payload: &[u8]) -> Option<((PublicKey, Window), TreeNode)> {
        let chain = &self.consumer.chain_id;
        let (&key, rest) = payload.strip_prefix(&prefix(ROOT, chain))?.split_first_chunk()?;
        let (&window, rest) = rest.split_first_chunk()?;
        let (&root, signature) = rest.split_first_chunk()?;
        let (key, window, root) =
            (PublicKey::from_bytes(key).ok()?, Window(u64::from_be_bytes(window)), TreeNode(root));
        key.verifies(
            digest(chain, self.consumer.tree_depth, window, root),
            &Signature(signature.try_into().ok()?),
        )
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

    fn take_block(&mut self, block: &BlockDigest) {
        self.height = block.block.height;
        if self.height < self.consumer.start_height {
            return;
        }
        self.blocks.push(block.block.hash);
        if let Some(spends) = &mut self.spends {
            for tx in &block.transactions {
                let coins =
                    tx.input.iter().filter(|input| may_spend_bond(input)).map(|input| input.previous_output);
                let txid = std::cell::LazyCell::new(|| tx.compute_txid());
                spends.extend(coins.map(|coin| (coin, (*txid, block.block.height))));
            }
        }
        self.assembler.begin_block(self.height);
        for tx in block.transactions.iter().filter(|tx| BlockDigest::may_carry_record(tx)) {
            let Some((record, _)) = self.assembler.read(tx, self.height) else { continue };
            if let Some((slot, root)) = record.consumer_payload().and_then(|payload| self.read_root(payload))
            {
                self.roots.entry(slot).or_insert((root, self.height));
            }
        }
    }

    fn start_height(&self) -> Height {
        self.consumer.start_height
    }

    fn owner(&self) -> String {
        let bonds = if self.spends.is_some() { ", with bonds" } else { "" };
        format!("{} on {}{bonds}", self.consumer.chain_id, self.consumer.network)
    }

    fn interest_blocks(&self) -> u32 {
        2 * u32::from(self.consumer.confirmations)
    }
}
