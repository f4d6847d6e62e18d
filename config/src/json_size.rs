//! Refusing JSON that would take far more memory to parse than it has bytes.
//!
//! serde holds a flattened struct or a tagged enum as a tree before it reads any field, and two
//! bytes of `[[[…]]]` take 144 there. So one pass, which allocates next to nothing, reckons what
//! that tree would take. The pass judges no syntax; that is the parser's job.

/// A proof with 10,000 votes takes 20 MB when it is indented.
const MAX_BYTES: usize = 48 * 1024 * 1024;
/// The longest real string is a record of timestamps, with 130,000 hex digits. The limit also
/// bounds the parser's errors, which quote a string whole.
const MAX_STRING_BYTES: usize = 256 * 1024;
/// An item may be far larger as a Rust type than in the tree.
const MAX_ITEMS: usize = 32_768;
/// The parser's own limit, but for values that it skips.
const MAX_DEPTH: usize = 128;

/// A proof with 10,000 votes comes to 19 MB, and the largest committee's package to 1 MB.
const MAX_MEMORY: usize = 32 * 1024 * 1024;
/// A short text gets less than that, since a server parses many at once.
const MEMORY_PER_BYTE: usize = 6;
const MIN_MEMORY: usize = 1024 * 1024;

const LIST_ITEM_MEMORY: usize = 32;
const OBJECT_ITEM_MEMORY: usize = 64;
/// A longer string may be a transaction in hex, which takes up to five times its length.
const MAX_PLAIN_STRING_BYTES: usize = 256;
const TRANSACTION_MEMORY_PER_BYTE: usize = 5;

/// Why some JSON is not given to the parser.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum JsonTooLarge {
    /// The text is too long.
    #[error("the JSON is over {MAX_BYTES} bytes")]
    Text,
    /// A string is too long.
    #[error("a string in the JSON is over {MAX_STRING_BYTES} bytes")]
    String,
    /// A list or an object is too long.
    #[error("a list or object in the JSON has over {MAX_ITEMS} items")]
    Items,
    /// Lists and objects are nested too deeply.
    #[error("the JSON is nested over {MAX_DEPTH} deep")]
    Depth,
    /// There are too many values in all.
    #[error("the JSON has more values than any that covenant writes")]
    Values,
}

/// A list or an object that has not ended yet.
struct Open {
    item_memory: usize,
    items: usize,
}

impl Open {
    /// A `Vec` begins with room for four items.
    const FIRST_CAPACITY: usize = 4;

    /// Counts one more item, and returns the memory that this adds. A full `Vec` doubles.
    fn add_item(&mut self) -> usize {
        let is_full = self.items >= Self::FIRST_CAPACITY && self.items.is_power_of_two();
        let added = if is_full { self.items } else { 0 };
        self.items += 1;
        added * self.item_memory
    }
}

/// Refuses `json` unless any of this project's types can be parsed from it in bounded memory.
pub fn check_json(json: &[u8]) -> Result<(), JsonTooLarge> {
    if json.len() > MAX_BYTES {
        return Err(JsonTooLarge::Text);
    }
    let allowed = MAX_MEMORY.min(MIN_MEMORY + MEMORY_PER_BYTE * json.len());
    let mut memory = 0;
    let mut open = Vec::<Open>::new();
    let mut rest = json;
    while let [byte, after @ ..] = rest {
        rest = after;
        match byte {
            b'"' => memory += take_string(&mut rest)?,
            b'[' | b'{' if open.len() == MAX_DEPTH => return Err(JsonTooLarge::Depth),
            b'[' | b'{' => {
                let item_memory = match byte {
                    b'[' => LIST_ITEM_MEMORY,
                    _ => OBJECT_ITEM_MEMORY,
                };
                memory += Open::FIRST_CAPACITY * item_memory;
                open.push(Open {
                    item_memory,
                    items: 1,
                });
            }
            b']' | b'}' => _ = open.pop(),
            b',' => {
                // An answer that is a bare list has small items, and may have many.
                let is_outermost = open.len() == 1;
                if let Some(innermost) = open.last_mut() {
                    memory += innermost.add_item();
                    if innermost.items > MAX_ITEMS && !is_outermost {
                        return Err(JsonTooLarge::Items);
                    }
                }
            }
            _ => {}
        }
        if memory > allowed {
            return Err(JsonTooLarge::Values);
        }
    }
    Ok(())
}

/// Takes a string, whose opening quote is gone, off the front of `rest`. Returns its memory.
fn take_string(rest: &mut &[u8]) -> Result<usize, JsonTooLarge> {
    let mut length = 0;
    let mut has_escapes = false;
    while length < rest.len() && rest[length] != b'"' {
        if rest[length] == b'\\' {
            has_escapes = true;
            length += 1;
        }
        length += 1;
    }
    *rest = rest.get(length + 1..).unwrap_or_default();
    if length > MAX_STRING_BYTES {
        Err(JsonTooLarge::String)
    } else if length > MAX_PLAIN_STRING_BYTES {
        Ok(TRANSACTION_MEMORY_PER_BYTE * length)
    } else if has_escapes {
        Ok(length)
    } else {
        // The tree borrows it from the text.
        Ok(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(json: &str) -> Result<(), JsonTooLarge> {
        check_json(json.as_bytes())
    }

    fn list(item: &str, count: usize) -> String {
        format!("[{}]", vec![item; count].join(","))
    }

    #[test]
    fn many_small_values_are_refused_in_every_shape() {
        let nested = format!("{}0{}", "[".repeat(100), "]".repeat(100));
        for item in [&nested, "[0]", "{\"\":0}", &list("0", 100)] {
            assert_eq!(check(&list(item, 30_000)), Err(JsonTooLarge::Values));
        }
    }

    #[test]
    fn each_limit_is_reached_and_not_passed() {
        let string = |length| format!("\"{}\"", "a".repeat(length));
        assert_eq!(check(&string(MAX_STRING_BYTES)), Ok(()));
        let too_long = string(MAX_STRING_BYTES + 1);
        assert_eq!(check(&too_long), Err(JsonTooLarge::String));

        let inner = |count| format!("[{}]", list("1234567890", count));
        assert_eq!(check(&inner(MAX_ITEMS)), Ok(()));
        assert_eq!(check(&inner(MAX_ITEMS + 1)), Err(JsonTooLarge::Items));
        assert_eq!(check(&list("1234567890", MAX_ITEMS + 1)), Ok(()));

        assert_eq!(check(&"[".repeat(MAX_DEPTH)), Ok(()));
        assert_eq!(check(&"[".repeat(MAX_DEPTH + 1)), Err(JsonTooLarge::Depth));
        assert_eq!(check_json(&vec![0; MAX_BYTES + 1]), Err(JsonTooLarge::Text));
    }

    #[test]
    fn brackets_count_outside_strings_only() {
        let brackets = "[".repeat(200);
        assert_eq!(check(&format!(r#""\"{brackets}""#)), Ok(()));
        let after_a_backslash = format!(r#""\\"{brackets}"#);
        assert_eq!(check(&after_a_backslash), Err(JsonTooLarge::Depth));
        assert_eq!(check("]],\"unfinished\\"), Ok(()));
    }

    #[test]
    fn a_proof_of_ten_thousand_votes_with_the_deepest_tree_passes() {
        let hash = format!("\"{}\"", "ab".repeat(32));
        let vote = format!(
            r#"{{"format":1,"chain_id":"c","height":1,"block_hash":{hash},"validator":{hash},"signature":{hash},"path":{}}}"#,
            list(&hash, 20)
        );
        let weight = format!(r#"{{"key":{hash},"stake_sat":1,"root":{hash}}}"#);
        let votes = list(&vote, 10_000);
        let validators = list(&weight, 10_000);
        let proof = format!(r#"{{"set":{{"validators":{validators}}},"votes":{votes}}}"#);
        assert_eq!(check(&proof), Ok(()));
    }
}
