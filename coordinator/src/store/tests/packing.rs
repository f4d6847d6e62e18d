//! The packed form gives back the very text, and is small.

use super::package;
use crate::store::document::to_json;
use crate::store::packing::{pack, unpack};

#[test]
fn any_mix_of_text_hex_and_base64_comes_back_as_it_was() {
    let pieces = [
        "\"",
        "é",
        "a",
        "0",
        "=",
        "00000000",
        "0123456789abcdef",
        "0123456789ABCDEF",
        "cHNidP8",
        "cHNidP8=",
        "cHNidP9=",
        "cHNidP8BAA==",
    ];
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2_000 {
        let count = rng.usize(..40);
        let text = String::from_iter((0..count).filter_map(|_| rng.choice(pieces)));
        assert_eq!(unpack(&pack(&text)), Some(text));
    }
}

#[test]
fn the_format_is_as_it_is_described() {
    let packed = [
        &[1, 5][..],
        // One plain byte, and the head and first two of twelve bytes in hex.
        &[4, b'"', 49, 0xab, 0xcd],
        // Ten bytes that begin two back, and then three bytes in base64.
        &[10, 2, 4, 14, b'p', b's', b'b'],
    ];
    let text = unpack(&packed.concat()).unwrap();
    assert_eq!(text, format!("\"{}cHNi", "abcd".repeat(6)));
}

#[test]
fn damaged_bytes_are_refused_before_they_swell() {
    let damaged: [&[u8]; 7] = [
        &[],
        &[2, 0],
        &[1, 9, 4],
        // A repeat from nowhere, from before the start, and of 200 MB.
        &[1, 1, 0, 6, 0, 0],
        &[1, 1, 0, 6, 2, 0],
        &[1, 1, 0, 0x80, 0x80, 0x80, 0x60, 1, 0],
        // A run of a kind that does not exist.
        &[1, 2, 7, 0],
    ];
    for bytes in damaged {
        assert_eq!(unpack(bytes), None, "{bytes:?}");
    }
}

#[test]
fn a_package_takes_about_what_a_daily_quota_counts_for_it() {
    let package = package(1_000);
    let counted = package.request.funding.total_size() + 1_500 + 3 * 400;
    let packed = pack(&to_json(&package)).len();
    assert!(
        packed.abs_diff(counted) < counted / 10,
        "{packed} for {counted}"
    );
}
