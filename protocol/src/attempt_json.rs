//! Reading an [`Attempt`] from JSON without holding it as a tree.
//!
//! serde's own reader of a tagged enum keeps every field until it has seen the tag, and that takes
//! seventy times the size of nested lists. Anyone can put a package in a consumer block, and every
//! node must read the same ones there. So this takes exactly what serde's reader takes.

use std::fmt;

use bitcoin::Txid;
use serde::de::value::SeqAccessDeserializer;
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::{Attempt, AttemptId, BlockRef};

#[derive(Deserialize)]
#[serde(variant_identifier, rename_all = "snake_case")]
enum Kind {
    OffChain,
    OnChain,
}

#[derive(Deserialize)]
#[serde(field_identifier, rename_all = "snake_case")]
enum Field {
    Kind,
    Id,
    AsOf,
    Challenge,
}

impl<'de> Deserialize<'de> for Attempt {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AttemptVisitor)
    }
}

struct AttemptVisitor;

impl<'de> Visitor<'de> for AttemptVisitor {
    type Value = Attempt;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an attempt")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Attempt, A::Error> {
        let mut kind: Option<Kind> = None;
        let mut id: Option<AttemptId> = None;
        let mut as_of: Option<Option<AsOf>> = None;
        let mut challenge: Option<Txid> = None;
        while let Some(field) = map.next_key()? {
            let is_repeat = match field {
                Field::Kind => kind.replace(map.next_value()?).is_some(),
                Field::Id => id.replace(map.next_value()?).is_some(),
                Field::AsOf => as_of.replace(map.next_value()?).is_some(),
                Field::Challenge => challenge.replace(map.next_value()?).is_some(),
            };
            if is_repeat {
                return Err(Error::custom("the attempt has a field twice"));
            }
        }
        match (kind, id, as_of, challenge) {
            (Some(Kind::OffChain), Some(id), as_of, None) => Ok(Attempt::OffChain {
                id,
                as_of: as_of.flatten().map(|AsOf(block)| block),
            }),
            (Some(Kind::OnChain), None, None, Some(challenge)) => {
                Ok(Attempt::OnChain { challenge })
            }
            _ => Err(Error::custom(
                "an attempt has the kind `off_chain` and an `id`, or `on_chain` and a `challenge`",
            )),
        }
    }

    /// serde takes any struct as the list of its fields, too.
    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Attempt, A::Error> {
        let too_short = || Error::custom("the attempt lacks a field");
        Ok(match list.next_element()?.ok_or_else(too_short)? {
            Kind::OffChain => {
                let id = list.next_element()?.ok_or_else(too_short)?;
                let as_of: Option<AsOf> = list.next_element()?.ok_or_else(too_short)?;
                let as_of = as_of.map(|AsOf(block)| block);
                Attempt::OffChain { id, as_of }
            }
            Kind::OnChain => Attempt::OnChain {
                challenge: list.next_element()?.ok_or_else(too_short)?,
            },
        })
    }
}

/// A block, whose unknown fields are each [`Checked`].
struct AsOf(BlockRef);

impl<'de> Deserialize<'de> for AsOf {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(BlockVisitor).map(Self)
    }
}

struct BlockVisitor;

impl<'de> Visitor<'de> for BlockVisitor {
    type Value = BlockRef;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a block's height and hash")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<BlockRef, A::Error> {
        let mut height = None;
        let mut hash = None;
        while let Some(field) = map.next_key::<String>()? {
            let is_repeat = match field.as_str() {
                "height" => height.replace(map.next_value()?).is_some(),
                "hash" => hash.replace(map.next_value()?).is_some(),
                _ => map.next_value().map(|Checked| false)?,
            };
            if is_repeat {
                return Err(Error::custom("`as_of` has a field twice"));
            }
        }
        Ok(BlockRef {
            height: height.ok_or_else(|| Error::missing_field("height"))?,
            hash: hash.ok_or_else(|| Error::missing_field("hash"))?,
        })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<BlockRef, A::Error> {
        BlockRef::deserialize(SeqAccessDeserializer::new(list))
    }
}

/// A value that is parsed and not kept. One that is merely skipped may be nested to any depth, or
/// hold a number or a string that cannot be parsed.
struct Checked;

impl<'de> Deserialize<'de> for Checked {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

impl<'de> Visitor<'de> for Checked {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_bool<E>(self, _: bool) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_i64<E>(self, _: i64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_u64<E>(self, _: u64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_f64<E>(self, _: f64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_str<E>(self, _: &str) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self, A::Error> {
        while list.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self, A::Error> {
        while map.next_entry::<Self, Self>()?.is_some() {}
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Deserialize)]
    #[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
    enum Derived {
        OffChain {
            id: AttemptId,
            as_of: Option<BlockRef>,
        },
        OnChain {
            challenge: Txid,
        },
    }

    fn derived(json: &str) -> Option<Attempt> {
        Some(match serde_json::from_str(json).ok()? {
            Derived::OffChain { id, as_of } => Attempt::OffChain { id, as_of },
            Derived::OnChain { challenge } => Attempt::OnChain { challenge },
        })
    }

    /// Every list of up to four of `items`, with commas between them.
    fn sequences(items: &[String]) -> Vec<String> {
        let mut all = vec![String::new()];
        let mut longest = items.to_vec();
        for _ in 1..4 {
            let extend = |head: &String| -> Vec<_> {
                items.iter().map(|item| format!("{head},{item}")).collect()
            };
            let longer = longest.iter().flat_map(extend).collect();
            all.extend(std::mem::replace(&mut longest, longer));
        }
        all.extend(longest);
        all
    }

    #[test]
    fn it_takes_exactly_what_the_derived_reader_takes() {
        let hash = format!("\"{}\"", "ab".repeat(32));
        let id = format!("\"{}\"", "cd".repeat(16));
        let block = format!(r#"{{"height":7,"hash":{hash},"more":[1]}}"#);
        let fields = [
            ("kind", "\"off_chain\""),
            ("kind", "\"on_chain\""),
            ("kind", "0"),
            ("id", &id),
            ("id", "null"),
            ("as_of", &block),
            ("as_of", "null"),
            ("challenge", &hash),
            ("other", "{\"on_chain\":null}"),
        ];
        let objects = sequences(&fields.map(|(name, value)| format!("\"{name}\":{value}")));
        let lists = sequences(&fields.map(|(_, value)| value.to_owned()));
        let objects = objects.iter().map(|fields| format!("{{{fields}}}"));
        let lists = lists.iter().map(|items| format!("[{items}]"));
        let mut taken = 0;
        for json in objects.chain(lists) {
            let read = serde_json::from_str(&json).ok();
            assert_eq!(read, derived(&json), "{json}");
            taken += usize::from(read.is_some());
        }
        assert_eq!(taken, 20);
    }

    #[test]
    fn it_takes_the_same_blocks_as_the_derived_reader() {
        let hash = format!("\"{}\"", "ab".repeat(32));
        let with = |more: &str| format!(r#"{{"height":7,"hash":{hash},{more}}}"#);
        let nested = |depth| format!("\"x\":{}{}", "[".repeat(depth), "]".repeat(depth));
        for (block, is_taken) in [
            (with(r#""x":{"a":[null,true,-1,1,0.5,"s"]}"#), true),
            (with(&nested(125)), true),
            (with(&nested(126)), false),
            (with(r#""x":1e999"#), false),
            (with(r#""x":"\ud800""#), false),
            (with(r#""height":7"#), false),
            (r#"{"height":7}"#.to_owned(), false),
            (format!("[7,{hash}]"), true),
            (format!("[7,{hash},0]"), false),
        ] {
            let id = "cd".repeat(16);
            let json = format!(r#"{{"kind":"off_chain","id":"{id}","as_of":{block}}}"#);
            let read = serde_json::from_str(&json).ok();
            assert_eq!(read, derived(&json), "{json}");
            assert_eq!(read.is_some(), is_taken, "{json}");
        }
    }
}
