//! Packs the JSON of a request or a package into few bytes, and gives back the very same text.
//!
//! It knows nothing of what the text means, so no change to how a package is built can alter a
//! stored one. Unpacking only copies and encodes.
//!
//! The format is stored. Every number in it is LEB128.
//!
//! 1. The text is cut into runs. A run is the number `4 × length + kind`, and then that many bytes,
//!    which stand for themselves (0), for their lower-case hex (1) or for their base64 (2).
//! 2. The runs' bytes are written as a count of new bytes and those bytes, and then, unless the
//!    input ends, the length of a repeat and how far back it begins; and so on.
//! 3. The version byte goes in front.

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD as BASE64;
use bitcoin::hex::{Case, DisplayHex, FromHex};

const VERSION: u8 = 1;

const PLAIN_RUN: usize = 0;
const HEX_RUN: usize = 1;
const BASE64_RUN: usize = 2;
const RUN_KINDS: usize = 4;

/// Shorter hex and shorter repeats would save less than they cost.
const MIN_HEX_DIGITS: usize = 16;
const MIN_REPEAT_BYTES: usize = 6;

/// How every PSBT begins in base64.
const PSBT_PREFIX: &str = "cHNidP8";

/// The search for repeats remembers this power of two of earlier places.
const TABLE_BITS: u32 = 13;

/// What a damaged row may swell to. The largest committee's package takes under a megabyte.
const MAX_RUNS_BYTES: usize = 16 * 1024 * 1024;

/// Packs any text.
pub(crate) fn pack(text: &str) -> Vec<u8> {
    let mut packed = vec![VERSION];
    write_repeats(&cut_into_runs(text), &mut packed);
    packed
}

/// The text that [`pack`] was given. It is `None` for bytes that are not in the format.
pub(crate) fn unpack(packed: &[u8]) -> Option<String> {
    let repeats = packed.strip_prefix(&[VERSION])?;
    join_runs(&expand_repeats(repeats)?)
}

fn write_number(mut number: usize, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number.to_le_bytes()[0] | 0x80);
        number >>= 7;
    }
    out.push(number.to_le_bytes()[0]);
}

/// Reads a number of at most 28 bits, which covers every length here.
fn read_number(input: &mut &[u8]) -> Option<usize> {
    let mut number = 0;
    for shift in [0, 7, 14, 21] {
        let byte = *input.split_off_first()?;
        number |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

fn write_run(kind: usize, bytes: &[u8], out: &mut Vec<u8>) {
    if !bytes.is_empty() {
        write_number(RUN_KINDS * bytes.len() + kind, out);
        out.extend_from_slice(bytes);
    }
}

/// If `text` begins with a PSBT or with hex: the run's kind, its bytes, and its length in the text.
fn encoded_run(text: &str) -> Option<(usize, Vec<u8>, usize)> {
    if text.starts_with(PSBT_PREFIX) {
        let is_base64 = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/=".contains(byte);
        let length = text.bytes().take_while(is_base64).count();
        // The decoder takes only the one spelling that the encoder gives back.
        let bytes = BASE64.decode(&text[..length]).ok()?;
        return Some((BASE64_RUN, bytes, length));
    }
    let is_hex = |byte: &u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    let length = text.bytes().take_while(is_hex).count() / 2 * 2;
    if length < MIN_HEX_DIGITS {
        return None;
    }
    Some((HEX_RUN, Vec::from_hex(&text[..length]).ok()?, length))
}

fn cut_into_runs(text: &str) -> Vec<u8> {
    let mut runs = Vec::new();
    let mut plain_from = 0;
    let mut at = 0;
    while let Some(next) = text[at..].chars().next() {
        let Some((kind, bytes, length)) = encoded_run(&text[at..]) else {
            at += next.len_utf8();
            continue;
        };
        write_run(PLAIN_RUN, &text.as_bytes()[plain_from..at], &mut runs);
        write_run(kind, &bytes, &mut runs);
        at += length;
        plain_from = at;
    }
    write_run(PLAIN_RUN, &text.as_bytes()[plain_from..], &mut runs);
    runs
}

fn join_runs(mut runs: &[u8]) -> Option<String> {
    let mut text = String::with_capacity(2 * runs.len());
    while !runs.is_empty() {
        let head = read_number(&mut runs)?;
        let bytes = runs.split_off(..head / RUN_KINDS)?;
        match head % RUN_KINDS {
            PLAIN_RUN => text.push_str(str::from_utf8(bytes).ok()?),
            HEX_RUN => bytes.append_hex_to_string(Case::Lower, &mut text),
            BASE64_RUN => BASE64.encode_string(bytes, &mut text),
            _ => return None,
        }
    }
    Some(text)
}

/// The entry of the table of earlier places for what `bytes` begin with.
fn table_index(bytes: &[u8]) -> usize {
    let start = bytes[..MIN_REPEAT_BYTES].iter();
    let number = start.fold(0, |number, &byte| number << 8 | u64::from(byte));
    // Multiplying by 2^64 over the golden ratio spreads every bit into the top ones.
    let hash = number.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes();
    usize::from(u16::from_be_bytes([hash[0], hash[1]]) >> (u16::BITS - TABLE_BITS))
}

/// Writes `bytes` with their repeats left out. A package names the same keys and scripts in each of
/// its descriptors and PSBTs.
fn write_repeats(bytes: &[u8], out: &mut Vec<u8>) {
    let mut last_seen = vec![None; 1 << TABLE_BITS];
    let mut new_from = 0;
    let mut at = 0;
    while at + MIN_REPEAT_BYTES <= bytes.len() {
        let rest = &bytes[at..];
        let earlier = last_seen[table_index(rest)].replace(at);
        let repeat = earlier.map(|earlier: usize| {
            let pairs = bytes[earlier..].iter().zip(rest);
            let length = pairs.take_while(|(old, new)| old == new).count();
            (length, at - earlier)
        });
        let Some((length, distance)) = repeat.filter(|&(length, _)| length >= MIN_REPEAT_BYTES)
        else {
            at += 1;
            continue;
        };
        write_number(at - new_from, out);
        out.extend_from_slice(&bytes[new_from..at]);
        write_number(length, out);
        write_number(distance, out);
        at += length;
        new_from = at;
    }
    write_number(bytes.len() - new_from, out);
    out.extend_from_slice(&bytes[new_from..]);
}

fn expand_repeats(mut input: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    loop {
        let new_count = read_number(&mut input)?;
        bytes.extend_from_slice(input.split_off(..new_count)?);
        if input.is_empty() {
            return Some(bytes);
        }
        let length = read_number(&mut input)?;
        let distance = read_number(&mut input)?;
        let end = bytes.len() + length;
        if distance == 0 || end > MAX_RUNS_BYTES {
            return None;
        }
        let from = bytes.len().checked_sub(distance)?;
        // A repeat may reach into what it adds, so it is copied as far as it is there.
        while bytes.len() < end {
            let count = (bytes.len() - from).min(end - bytes.len());
            bytes.extend_from_within(from..from + count);
        }
    }
}
