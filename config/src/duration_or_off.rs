//! A setting that is a time or "off", for `#[serde(with)]`. One that is left out has its default.

use std::time::Duration;

use humantime_serde::re::humantime::{format_duration, parse_duration};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serializer};

const OFF: &str = "off";

/// Writes a time as "2h", and its absence as "off".
pub fn serialize<S: Serializer>(
    duration: &Option<Duration>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    match duration {
        Some(duration) => serializer.collect_str(&format_duration(*duration)),
        None => serializer.serialize_str(OFF),
    }
}

/// Reads what [`serialize`] writes.
pub fn deserialize<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Duration>, D::Error> {
    let unreadable = || D::Error::custom("expected a time such as \"2h\", or \"off\"");
    let text = String::deserialize(deserializer).map_err(|_| unreadable())?;
    if text.trim().eq_ignore_ascii_case(OFF) {
        return Ok(None);
    }
    parse_duration(&text).map(Some).map_err(|_| unreadable())
}
