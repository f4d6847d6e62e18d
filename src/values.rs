//! Reading what people type, and writing amounts and waits as they read them.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::Duration;

use bitcoin::{Amount, Denomination, Network};
use clap::builder::TypedValueParser;
use clap::error::ErrorKind;
use covenant_finality::Listed;
use covenant_staker::Key;
pub(crate) use covenant_staker::input::{
    amount, fee_rate, height, holds_private_key, relative_blocks,
};

const MAX_DURATION_SECS: u64 = 366 * 86_400;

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
        let parsed = match value.to_str() {
            Some(text) => self.0(text),
            None => Err("not UTF-8".to_owned()),
        };
        parsed.map_err(|cause| {
            let flag = arg.and_then(clap::Arg::get_long).unwrap_or_default();
            let message = format!("--{flag}: {cause}\n");
            clap::Error::raw(ErrorKind::ValueValidation, message).with_cmd(command)
        })
    }
}

/// A public key, with or without its origin.
pub(crate) const KEY: Discreet<Key> = Discreet(str::parse);

/// A validator as `NAME=KEY`.
pub(crate) const LISTED: Discreet<Listed> = Discreet(|text| {
    let (name, key) = text.split_once('=').ok_or("expected NAME=KEY")?;
    let key = key.parse::<Key>()?.public;
    let name = name.trim().parse().map_err(|error| format!("{error}"))?;
    Ok(Listed { name, key })
});

/// The path of a file with a private key.
pub(crate) const KEY_FILE: Discreet<PathBuf> = Discreet(|text| {
    let path = PathBuf::from(text);
    // A key has 64 digits. With a few of them lost, it must still not be repeated as a missing
    // file's name.
    let looks_like_key = text.len() >= 60 && text.chars().all(|c| c.is_ascii_hexdigit());
    if looks_like_key && !path.exists() {
        return Err("this looks like the key itself; put it in a file, and name the file".into());
    }
    Ok(path)
});

pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text.trim()) {
        Ok(duration) if duration.as_secs() <= MAX_DURATION_SECS => Ok(duration),
        _ => Err("expected a time with its unit, up to a year: 500ms, 30s, 10m, 2h".into()),
    }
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
