//! How a record's bytes travel in `OP_RETURN` outputs: whole, or as a chain of 80-byte pieces.

use std::collections::BTreeMap;

use bitcoin::script::{Instruction, PushBytesBuf};
use bitcoin::{Script, ScriptBuf, Transaction, Txid};
use serde::{Deserialize, Serialize};

use super::record::RECORD_VERSION;
use super::{Excerpt, Record};
use crate::Height;
use crate::codec::Writer;

const MAGIC: &[u8] = b"COV";
const WHOLE: u8 = RECORD_VERSION << 4;
const FIRST: u8 = WHOLE | 1;
const NEXT: u8 = WHOLE | 2;

/// What is left of 80 bytes behind the magic and the frame byte.
const PIECE_BYTES: usize = 76;

/// A chain of pieces must end within this many blocks of its first piece, which bounds a reader's
/// memory.
pub(super) const MAX_SPAN_BLOCKS: u32 = 144;

/// One of the two ways to carry a record. Readers take both.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Carrier {
    /// One transaction.
    Whole,
    /// One transaction per piece, each spending an output of the one before as its first input.
    Pieces,
}

impl Carrier {
    /// The `OP_RETURN` script of each transaction, in order.
    pub fn scripts(self, record: &Record) -> Vec<ScriptBuf> {
        let bytes = record.encode();
        match self {
            Self::Whole => vec![script(WHOLE, &bytes)],
            Self::Pieces => {
                let mut out = Writer::default();
                out.count(bytes.len()).bytes(&bytes);
                let frames = std::iter::once(FIRST).chain(std::iter::repeat(NEXT));
                frames
                    .zip(out.0.chunks(PIECE_BYTES))
                    .map(|(frame, piece)| script(frame, piece))
                    .collect()
            }
        }
    }
}

fn script(frame: u8, data: &[u8]) -> ScriptBuf {
    let push = PushBytesBuf::try_from([MAGIC, &[frame], data].concat())
        .expect("a record is far below 4 GB");
    ScriptBuf::new_op_return(push)
}

/// What follows the magic, if `script` is `OP_RETURN` and exactly one push that begins with it.
fn payload(script: &Script) -> Option<&[u8]> {
    if !script.is_op_return() {
        return None;
    }
    let mut rest = script.instructions().skip(1);
    match (rest.next(), rest.next()) {
        (Some(Ok(Instruction::PushBytes(push))), None) => push.as_bytes().strip_prefix(MAGIC),
        _ => None,
    }
}

/// What follows the magic in the first output of `tx` that has it.
pub(crate) fn frame_of(tx: &Transaction) -> Option<&[u8]> {
    tx.output
        .iter()
        .find_map(|output| payload(&output.script_pubkey))
}

/// What one transaction carries of a record.
#[derive(Debug, Clone, Copy)]
pub(super) enum Frame<'a> {
    /// All of it.
    Whole(&'a [u8]),
    /// Its length, and its first bytes.
    First { len: usize, data: &'a [u8] },
    /// Further bytes.
    Next(&'a [u8]),
}

/// The first output of `tx` that has the magic, by its number, if it holds a known frame.
pub(super) fn find_frame(tx: &Transaction) -> Option<(usize, Frame<'_>)> {
    let mut outputs = tx.output.iter().enumerate();
    let (vout, payload) =
        outputs.find_map(|(vout, output)| Some((vout, payload(&output.script_pubkey)?)))?;
    let frame = match payload.split_first()? {
        (&WHOLE, data) => Frame::Whole(data),
        (&FIRST, data) => {
            let (len, data) = data.split_first_chunk()?;
            let len = u16::from_be_bytes(*len).into();
            Frame::First { len, data }
        }
        (&NEXT, data) => Frame::Next(data),
        _ => return None,
    };
    Some((vout, frame))
}

/// The script of a piece that continues a chain with `data`.
pub(super) fn next_piece_script(data: &[u8]) -> ScriptBuf {
    script(NEXT, data)
}

#[derive(Debug, Clone)]
struct Unfinished {
    began: Height,
    len: usize,
    bytes: Vec<u8>,
    txids: Vec<Txid>,
}

/// Puts records together from transactions in chain order.
///
/// A piece is tied to the one before by spending it, so nobody but the poster can add to a chain.
#[derive(Debug, Clone, Default)]
pub struct Assembler {
    /// By the txid of the latest piece.
    unfinished: BTreeMap<Txid, Unfinished>,
}

impl Assembler {
    /// Call this before the transactions of each block.
    pub fn begin_block(&mut self, height: Height) {
        self.unfinished
            .retain(|_, chain| height.since(chain.began) <= MAX_SPAN_BLOCKS);
    }

    /// The record that `tx` completes, and the transactions that carried it.
    pub fn read(&mut self, tx: &Transaction, height: Height) -> Option<(Record, Vec<Txid>)> {
        self.read_excerpt(Excerpt::whole(tx), height)
    }

    /// Like [`Self::read`], for a transaction that may have been cut.
    #[doc(hidden)]
    pub fn read_excerpt(&mut self, tx: Excerpt<'_>, height: Height) -> Option<(Record, Vec<Txid>)> {
        let (_, frame) = find_frame(tx.kept)?;
        let begin = |len| Unfinished {
            began: height,
            len,
            bytes: Vec::new(),
            txids: Vec::new(),
        };
        let (mut chain, data) = match frame {
            Frame::Whole(data) => (begin(data.len()), data),
            Frame::First { len, data } => (begin(len), data),
            Frame::Next(data) => {
                let previous = tx.kept.input.first()?.previous_output.txid;
                (self.unfinished.remove(&previous)?, data)
            }
        };
        let txid = tx.txid();
        chain.bytes.extend_from_slice(data);
        chain.txids.push(txid);
        match chain.bytes.len().cmp(&chain.len) {
            std::cmp::Ordering::Less => {
                self.unfinished.insert(txid, chain);
                None
            }
            std::cmp::Ordering::Equal => Some((Record::decode(&chain.bytes).ok()?, chain.txids)),
            std::cmp::Ordering::Greater => None,
        }
    }
}
