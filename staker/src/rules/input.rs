//! Reading the amounts, fee rates and locks that people type, strictly enough that a slip costs no
//! money.

use bitcoin::absolute::LOCK_TIME_THRESHOLD;
use bitcoin::amount::ParseAmountError;
use bitcoin::{Amount, Denomination, FeeRate, PrivateKey};
use covenant_protocol::Height;

/// The lowest rate that any node relays by default: 0.1 sat/vB.
pub(crate) const MIN_FEE_RATE: FeeRate = FeeRate::from_sat_per_kwu(25);

/// A higher rate is more likely a whole fee that was typed in the rate's place.
pub(crate) const MAX_FEE_RATE: FeeRate = FeeRate::from_sat_per_vb_u32(5_000);

/// Why some text is not the value that was asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InputError {
    /// A comma marks decimals to some, and thousands to others.
    #[error("use a point for decimals, and no comma between thousands: 0.5btc or 50000000sat")]
    Comma,
    /// An amount has no unit.
    #[error("an amount needs a unit: 0.5btc or 50000000sat")]
    NoUnit,
    /// An amount has another unit.
    #[error("the unit must be btc or sat")]
    UnknownUnit,
    /// An amount has more decimals than its unit.
    #[error("btc has at most eight decimals, and sat has none")]
    TooManyDecimals,
    /// An amount is negative, or more than exists.
    #[error("an amount is from 0 to 21000000btc")]
    AmountOutOfRange,
    /// An amount has no number.
    #[error("expected a number and a unit: 0.5btc or 50000000sat")]
    NotAmount,
    /// A fee rate is no number, or out of range.
    #[error("a fee rate is a number of sat/vB from 0.1 to {}, such as 12 or 1.5", MAX_FEE_RATE.to_sat_per_vb_floor())]
    NotFeeRate,
    /// BIP-68 has 16 bits for a number of blocks.
    #[error("Bitcoin's relative locks end at 65535 blocks; for a longer bond use --lock-until")]
    TooManyBlocks,
    /// A number of blocks is no number, or zero.
    #[error("expected a number of blocks from 1 to 65535")]
    NotBlocks,
    /// A lock to this height would be a lock to a time.
    #[error("Bitcoin would read 500000000 or more as a time; give a block height")]
    HeightIsTime,
    /// A height is no number.
    #[error("expected a block height")]
    NotHeight,
}

/// Whether `text` contains a WIF or an extended private key.
pub fn holds_private_key(text: &str) -> bool {
    let mut words = text.split(|c: char| !c.is_ascii_alphanumeric());
    words.any(|word| {
        // An extended key has 111 characters. A mistyped one gives the secret away too.
        let is_extended = word.len() > 100 && word.get(1..4) == Some("prv");
        is_extended || PrivateKey::from_wif(word).is_ok()
    })
}

/// Reads a number with the unit `btc` or `sat`.
pub fn amount(text: &str) -> Result<Amount, InputError> {
    let text = text.trim().to_lowercase();
    let unit_start = text.find(char::is_alphabetic).unwrap_or(text.len());
    let (number, unit) = text.split_at(unit_start);
    let number = number.trim().replace('_', "");
    if number.contains(',') {
        return Err(InputError::Comma);
    }
    let denomination = match unit {
        "btc" => Denomination::Bitcoin,
        "sat" | "sats" => Denomination::Satoshi,
        "" => return Err(InputError::NoUnit),
        _ => return Err(InputError::UnknownUnit),
    };
    // Even zeros are refused: "100.000sat" is a hundred thousand to half the world.
    let max_decimals = if denomination == Denomination::Bitcoin {
        8
    } else {
        0
    };
    if let Some((_, decimals)) = number.split_once('.')
        && decimals.len() > max_decimals
    {
        return Err(InputError::TooManyDecimals);
    }
    match Amount::from_str_in(&number, denomination) {
        Ok(amount) if amount <= Amount::MAX_MONEY => Ok(amount),
        Ok(_) | Err(ParseAmountError::OutOfRange(_)) => Err(InputError::AmountOutOfRange),
        Err(_) => Err(InputError::NotAmount),
    }
}

/// Reads a number of sat/vB with up to two decimals.
pub fn fee_rate(text: &str) -> Result<FeeRate, InputError> {
    let text = text.trim().to_lowercase();
    let number = text.trim_end_matches("sat/vb").trim();
    // A bit is a hundred satoshis, so this reads two decimals exactly.
    let per_100_vbytes =
        Amount::from_str_in(number, Denomination::Bit).map_err(|_| InputError::NotFeeRate)?;
    // 1,000 weight units are 2.5 times 100 vB.
    let sat_per_kwu = per_100_vbytes.to_sat().saturating_mul(5).div_ceil(2);
    let rate = FeeRate::from_sat_per_kwu(sat_per_kwu);
    if (MIN_FEE_RATE..=MAX_FEE_RATE).contains(&rate) {
        Ok(rate)
    } else {
        Err(InputError::NotFeeRate)
    }
}

/// Reads the length of a relative lock.
pub fn relative_blocks(text: &str) -> Result<u16, InputError> {
    match text.trim().parse::<u64>() {
        Ok(0) | Err(_) => Err(InputError::NotBlocks),
        Ok(blocks) => u16::try_from(blocks).map_err(|_| InputError::TooManyBlocks),
    }
}

/// Reads a block height.
pub fn height(text: &str) -> Result<Height, InputError> {
    let number: u64 = text.trim().parse().map_err(|_| InputError::NotHeight)?;
    match u32::try_from(number) {
        Ok(height) if height < LOCK_TIME_THRESHOLD => Ok(Height(height)),
        _ => Err(InputError::HeightIsTime),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_need_a_unit_and_are_read_exactly() {
        for text in [
            "0.5btc",
            "0.5 BTC",
            " .5btc ",
            "0.50000000btc",
            "50000000sat",
            "50_000_000 sats",
        ] {
            assert_eq!(amount(text), Ok(Amount::from_sat(50_000_000)), "{text}");
        }
        let mistakes = [
            ("0.5", "needs a unit"),
            ("0,5btc", "point for decimals"),
            ("1,000sat", "no comma"),
            ("0.123456789btc", "eight decimals"),
            ("100.000sat", "sat has none"),
            ("5mbtc", "btc or sat"),
            ("1e3sat", "btc or sat"),
            ("-1btc", "from 0"),
            ("21000001btc", "from 0"),
            ("btc", "a number"),
        ];
        for (text, cause) in mistakes {
            assert!(
                amount(text).unwrap_err().to_string().contains(cause),
                "{text}"
            );
        }
    }

    #[test]
    fn fee_rates_are_sat_per_vbyte() {
        for (text, sat_per_kwu) in [
            ("12", 3_000),
            ("1.5 sat/vB", 375),
            ("0.1", 25),
            ("5000", 1_250_000),
        ] {
            assert_eq!(fee_rate(text), Ok(FeeRate::from_sat_per_kwu(sat_per_kwu)));
        }
        for text in [
            "0",
            "0.09",
            "5000.01",
            "5001",
            "90000000000000000",
            "1,5",
            "fast",
        ] {
            assert_eq!(fee_rate(text), Err(InputError::NotFeeRate), "{text}");
        }
    }

    #[test]
    fn locks_end_where_bitcoin_would_read_them_otherwise() {
        assert_eq!(relative_blocks("65535"), Ok(65_535));
        assert_eq!(relative_blocks("65536"), Err(InputError::TooManyBlocks));
        assert_eq!(relative_blocks("0"), Err(InputError::NotBlocks));
        assert_eq!(height("499999999"), Ok(Height(499_999_999)));
        assert_eq!(height("500000000"), Err(InputError::HeightIsTime));
    }

    #[test]
    fn a_private_key_is_found_inside_other_text() {
        let wif = "KwDiBf89QgGbjEhKnhXJuH7LrciVrZi3qYjgd9M7rFU73sVHnoWn";
        assert!(holds_private_key(&format!("--validator=[d34db33f/0]{wif}")));
        assert!(holds_private_key(&format!("tr(tprv{}/0)", "8".repeat(107))));
        assert!(!holds_private_key(&format!(
            "tr(tpub{}/0)",
            "8".repeat(107)
        )));
    }
}
