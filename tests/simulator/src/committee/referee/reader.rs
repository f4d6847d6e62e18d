//! The records that concern the roster, read a second time from `docs/records.md` alone, with none
//! of the product's code.

use std::collections::BTreeMap;

use bitcoin::hashes::Hash;
use bitcoin::script::Instruction;
use bitcoin::{Transaction, Txid};

pub(super) enum RosterRecord {
    Rejoin {
        member: u16,
        offence: Txid,
        signature: [u8; 64],
    },
    RollCall {
        committee: [u8; 32],
        fee_height: u32,
    },
    Answer {
        hint: [u8; 4],
        member: u16,
        signature: [u8; 64],
    },
}

/// Takes the next `N` bytes.
fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*first)
}

impl RosterRecord {
    pub(super) fn parse(mut bytes: &[u8]) -> Option<Self> {
        let bytes = &mut bytes;
        let record = match take(bytes)? {
            [4] => Self::Rejoin {
                member: u16::from_be_bytes(take(bytes)?),
                offence: Txid::from_byte_array(take(bytes)?),
                signature: take(bytes)?,
            },
            [6] => Self::RollCall {
                committee: take(bytes)?,
                fee_height: u32::from_be_bytes(take(bytes)?),
            },
            [7] => Self::Answer {
                hint: take(bytes)?,
                member: u16::from_be_bytes(take(bytes)?),
                signature: take(bytes)?,
            },
            _ => return None,
        };
        bytes.is_empty().then_some(record)
    }
}

/// The chains of pieces that have not ended, by their latest piece. No run lasts long enough for a
/// chain to be dropped for its age.
#[derive(Clone, Default)]
pub(super) struct Reader(BTreeMap<Txid, (usize, Vec<u8>)>);

/// What follows `COV`. The simulator's transactions carry it in their first output.
fn payload(tx: &Transaction) -> Option<&[u8]> {
    let script = &tx.output.first()?.script_pubkey;
    match script.instructions().nth(1)? {
        Ok(Instruction::PushBytes(push)) if script.is_op_return() => {
            push.as_bytes().strip_prefix(b"COV")
        }
        _ => None,
    }
}

impl Reader {
    /// The record that `tx` completes, if it concerns the roster.
    pub(super) fn read(&mut self, txid: Txid, tx: &Transaction) -> Option<RosterRecord> {
        let (&frame, mut data) = payload(tx)?.split_first()?;
        let (length, mut bytes) = match frame {
            0x10 => (data.len(), Vec::new()),
            0x11 => (u16::from_be_bytes(take(&mut data)?).into(), Vec::new()),
            0x12 => self.0.remove(&tx.input[0].previous_output.txid)?,
            _ => return None,
        };
        bytes.extend(data);
        if bytes.len() < length {
            self.0.insert(txid, (length, bytes));
            return None;
        }
        RosterRecord::parse(&bytes).filter(|_| bytes.len() == length)
    }
}
