//! Short texts: the keys, amounts and rates that people type, and the reasons that a node gives.

use bitcoin::Amount;
use covenant_chain::{ChainError, Rejection};
use covenant_staker::{Key, input};

use crate::fixtures::KEY;

/// What is read as a key or an amount reads the same in its plainest spelling.
pub(crate) fn parse(data: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(data) else {
        return false;
    };
    let key = text.parse::<Key>();
    if let Ok(key) = &key {
        let plain: Key = key.public.to_string().parse().expect("its own output");
        assert_eq!(plain.public, key.public);
    }
    let amount = input::amount(text);
    if let Ok(amount) = amount {
        assert!(amount <= Amount::MAX_MONEY);
        assert_eq!(
            input::amount(&format!("{}sat", amount.to_sat())).ok(),
            Some(amount)
        );
    }
    let rejected = ChainError::Rejected(text.to_owned());
    assert!(
        !rejected.to_string().contains(char::is_control),
        "a node's text breaks a log line"
    );
    let readings = [
        key.is_ok(),
        amount.is_ok(),
        input::fee_rate(text).is_ok(),
        input::relative_blocks(text).is_ok(),
        input::height(text).is_ok(),
        input::holds_private_key(text),
        rejected.rejection() != Some(Rejection::Other),
    ];
    readings.contains(&true)
}

pub(crate) fn examples() -> Vec<Vec<u8>> {
    let key = KEY.public();
    let texts = [
        &format!("[d34db33f/86h/0'/0H/0/5]{key}"),
        &format!("[D34DB33F/m/1’]02{key}"),
        "0.5btc",
        "100000sat",
        "2.5",
        "4320",
        "min relay fee not met, 10 < 15; bad-txns-inputs-missingorspent",
    ];
    texts.map(Vec::from).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_changed_character_breaks_no_property() {
        let mut still_read = 0;
        for example in examples() {
            let example = String::from_utf8(example).unwrap();
            for (start, old) in example.char_indices() {
                for new in ["", "[", "]", "/", "*", "<", "9", "-", ".", "é", "\n"] {
                    let mut text = example.clone();
                    text.replace_range(start..start + old.len_utf8(), new);
                    still_read += usize::from(parse(text.as_bytes()));
                }
            }
        }
        // Otherwise the properties were never checked.
        assert!(still_read > 0);
    }
}
