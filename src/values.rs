//! Reading what people type, and writing amounts and waits as they read them.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::Duration;

use bitcoin::amount::ParseAmountError;
use bitcoin::{Amount, Denomination, FeeRate, Network};
use clap::builder::TypedValueParser;
use covenant_protocol::Height;
use covenant_staker::Key;

const MAX_SAT_PER_VBYTE: u64 = 5_000;

/// Whether `argument` contains a WIF or an extended private key.
pub(crate) fn holds_private_key(argument: &str) -> bool {
    let is_private = |word: &str| {
        bitcoin::PrivateKey::from_wif(word).is_ok()
            || (word.len() > 100 && word.get(1..4) == Some("prv"))
    };
    argument
        .split(|c: char| !c.is_ascii_alphanumeric())
        .any(is_private)
}

/// A parser whose errors do not quote the value, which may be a secret.
#[derive(Clone)]
pub(crate) struct Discreet<T>(fn(&str) -> Result<T, String>);

impl<T: Clone + Send + Sync + 'static> TypedValueParser for Discreet<T> {
    type Value = T;

    fn parse_ref(
        &self,
        command: &clap::Command,
        arg: Option<&clap::Arg>,
        value: &OsStr,
    ) -> Result<T, clap::Error> {
        let flag = arg.and_then(clap::Arg::get_long).unwrap_or_default();
        let invalid = |cause| {
            clap::Error::raw(
                clap::error::ErrorKind::ValueValidation,
                format!("--{flag}: {cause}\n"),
            )
            .with_cmd(command)
        };
        value
            .to_str()
            .ok_or_else(|| "not UTF-8".to_owned())
            .and_then(self.0)
            .map_err(invalid)
    }
}

pub(crate) const KEY: Discreet<Key> = Discreet(str::parse);

pub(crate) const LISTED: Discreet<covenant_finality::Listed> = Discreet(|text| {
    let (name, key) = text.split_once('=').ok_or("expected NAME=KEY")?;
    let key = key.parse::<Key>()?.public;
    Ok(covenant_finality::Listed {
        name: name.trim().parse().map_err(|error| format!("{error}"))?,
        key,
    })
});

pub(crate) const KEY_FILE: Discreet<PathBuf> = Discreet(|text| {
    let path = PathBuf::from(text);
    if text.len() >= 60 && text.chars().all(|c| c.is_ascii_hexdigit()) && !path.exists() {
        return Err("this looks like the key itself; put it in a file, and name the file".into());
    }
    Ok(path)
});

pub(crate) fn amount(text: &str) -> Result<Amount, String> {
    let text = text.trim().to_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let number = number.trim().replace('_', "");
    if number.contains(',') {
        return Err(
            "use a point for decimals, and no comma between thousands: 0.5btc or 50000000sat"
                .into(),
        );
    }
    let (denomination, decimals) = match unit {
        "btc" => (Denomination::Bitcoin, 8),
        "sat" | "sats" => (Denomination::Satoshi, 0),
        "" => return Err("an amount needs a unit: 0.5btc or 50000000sat".into()),
        _ => return Err("the unit must be btc or sat".into()),
    };
    // Even zeros: "100.000sat" is a hundred thousand to half the world.
    if number
        .split_once('.')
        .is_some_and(|(_, fraction)| fraction.len() > decimals)
    {
        return Err("btc has at most eight decimals, and sat has none".into());
    }
    match Amount::from_str_in(&number, denomination) {
        Ok(amount) if amount <= Amount::MAX_MONEY => Ok(amount),
        Ok(_) | Err(ParseAmountError::OutOfRange(_)) => {
            Err("an amount is from 0 to 21000000btc".into())
        }
        Err(_) => Err("expected a number and a unit: 0.5btc or 50000000sat".into()),
    }
}

pub(crate) fn fee_rate(text: &str) -> Result<FeeRate, String> {
    let text = text.trim().to_lowercase();
    // A bit is a hundred satoshis, so this reads two decimals exactly.
    let hundredths = Amount::from_str_in(text.trim_end_matches("sat/vb").trim(), Denomination::Bit)
        .map(Amount::to_sat);
    match hundredths {
        Ok(hundredths) if (10..=100 * MAX_SAT_PER_VBYTE).contains(&hundredths) => {
            Ok(FeeRate::from_sat_per_kwu((hundredths * 5).div_ceil(2)))
        }
        _ => Err(format!(
            "a fee rate is a number of sat/vB from 0.1 to {MAX_SAT_PER_VBYTE}, such as 12 or 1.5"
        )),
    }
}

pub(crate) fn relative_blocks(text: &str) -> Result<u16, String> {
    match text.trim().parse::<u64>().map(u16::try_from) {
        Ok(Ok(blocks @ 1..)) => Ok(blocks),
        Ok(Err(_)) => Err(
            "Bitcoin's relative locks end at 65535 blocks; for a longer bond use --lock-until"
                .into(),
        ),
        _ => Err("expected a number of blocks from 1 to 65535".into()),
    }
}

pub(crate) fn height(text: &str) -> Result<Height, String> {
    match text.trim().parse::<u64>().map(u32::try_from) {
        Ok(Ok(height @ ..bitcoin::absolute::LOCK_TIME_THRESHOLD)) => Ok(Height(height)),
        Ok(_) => Err("Bitcoin would read 500000000 or more as a time; give a block height".into()),
        Err(_) => Err("expected a block height".into()),
    }
}

pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let parsed = humantime::parse_duration(text.trim())
        .ok()
        .filter(|duration| duration.as_secs() <= 366 * 86_400);
    parsed.ok_or_else(|| "expected a time with its unit, up to a year: 500ms, 30s, 10m, 2h".into())
}

pub(crate) fn network(text: &str) -> Result<Network, String> {
    let text = text.trim().to_lowercase().replace("mainnet", "bitcoin");
    text.parse()
        .or_else(|_| Network::from_core_arg(&text))
        .map_err(|_| "expected bitcoin, testnet, testnet4, signet or regtest".into())
}

pub(crate) fn btc(amount: Amount) -> String {
    format!("{} btc", amount.to_string_in(Denomination::Bitcoin))
}

/// How long `blocks` blocks take, at ten minutes each.
pub(crate) fn roughly(blocks: u32) -> String {
    match blocks {
        ..12 => format!("about {} minutes", 10 * blocks),
        12..288 => format!("about {} hours", (blocks + 3) / 6),
        _ => format!("about {} days", blocks.saturating_add(72) / 144),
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
        let causes = [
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
        causes
            .into_iter()
            .for_each(|(text, cause)| assert!(amount(text).unwrap_err().contains(cause), "{text}"));
    }

    #[test]
    fn fee_rates_are_sat_per_vbyte() {
        assert_eq!(
            ["12", "1.5 sat/vB", "0.1"].map(|text| fee_rate(text).unwrap().to_sat_per_kwu()),
            [3_000, 375, 25]
        );
        assert!(
            ["0", "5001", "1,5", "fast"]
                .iter()
                .all(|text| fee_rate(text).is_err())
        );
    }
}
