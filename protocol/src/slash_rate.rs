//! The share of a delegated stake that a slash burns.

use std::fmt;

use bitcoin::Amount;
use serde::{Deserialize, Serialize};

const WHOLE: u16 = 10_000;

/// From 0.01% to 100%, in steps of 0.01%. It is written as the fraction `0.1`; `"10%"` is read too.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SlashRate(u16);

impl SlashRate {
    /// `None` outside 1 to 10,000.
    pub fn from_basis_points(points: u16) -> Option<Self> {
        (1..=WHOLE).contains(&points).then_some(Self(points))
    }

    /// In hundredths of a percent.
    pub fn basis_points(self) -> u16 {
        self.0
    }

    /// This share of `stake`, rounded up.
    pub fn of(self, stake: Amount) -> Amount {
        let share = (u128::from(stake.to_sat()) * u128::from(self.0)).div_ceil(WHOLE.into());
        Amount::from_sat(share.try_into().unwrap_or(u64::MAX))
    }

    fn fraction(self) -> f64 {
        f64::from(self.0) / f64::from(WHOLE)
    }

    fn from_fraction(fraction: f64) -> Option<Self> {
        let points = (fraction * f64::from(WHOLE)).round();
        #[expect(
            clippy::cast_possible_truncation,
            reason = "the cast saturates, and the result is compared"
        )]
        Self::from_basis_points(points as u16)
            .filter(|rate| (rate.fraction() - fraction).abs() < 1e-12)
    }
}

impl fmt::Display for SlashRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}%", f64::from(self.0) / 100.0)
    }
}

impl Serialize for SlashRate {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(self.fraction())
    }
}

/// Reads a number or a percentage. An untagged enum would first hold any other value as a tree, at
/// many times its size.
struct FractionVisitor;

impl serde::de::Visitor<'_> for FractionVisitor {
    type Value = Option<f64>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("slash_rate as a fraction such as 0.1, or \"10%\"")
    }

    fn visit_f64<E>(self, fraction: f64) -> Result<Self::Value, E> {
        Ok(Some(fraction))
    }

    fn visit_i64<E>(self, whole: i64) -> Result<Self::Value, E> {
        Ok(Some(whole as f64))
    }

    fn visit_u64<E>(self, whole: u64) -> Result<Self::Value, E> {
        Ok(Some(whole as f64))
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        let number = text.trim().strip_suffix('%');
        let percent = number.and_then(|number| number.trim().parse::<f64>().ok());
        Ok(percent.map(|percent| percent / 100.0))
    }
}

impl<'de> Deserialize<'de> for SlashRate {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let fraction = deserializer.deserialize_any(FractionVisitor)?;
        fraction.and_then(Self::from_fraction).ok_or_else(|| {
            serde::de::Error::custom(
                "slash_rate is from 0.0001 to 1 in steps of 0.0001, such as 0.1 or \"10%\"",
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_rate_survives_json_and_nothing_else_is_read() {
        for rate in (1..=WHOLE).map(SlashRate) {
            assert_eq!(
                serde_json::from_str::<SlashRate>(&serde_json::to_string(&rate).unwrap()).unwrap(),
                rate
            );
            assert_eq!(
                serde_json::from_str::<SlashRate>(&format!("\"{rate}\"")).unwrap(),
                rate
            );
        }
        assert_eq!(
            serde_json::from_str::<SlashRate>("1").unwrap(),
            SlashRate(WHOLE)
        );
        for wrong in [
            "0", "10", "-0.1", "0.00015", "\"10\"", "\"NaN%\"", "6.5537", "true",
        ] {
            assert!(serde_json::from_str::<SlashRate>(wrong).is_err(), "{wrong}");
        }
        assert_eq!(
            SlashRate(1).of(Amount::from_sat(10_001)),
            Amount::from_sat(2)
        );
    }
}
