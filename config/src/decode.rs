//! Decoding a file's text within the buffer that it was read into, so that a large file is held
//! only once and a secret one leaves no copy.

use zeroize::Zeroizing;

/// How much longer than its UTF-16 a text may get. Only text in Asian scripts gets longer at all,
/// by half. So this covers every TOML file, and the larger files are ASCII.
const MAX_GROWTH_BYTES: usize = 1024 * 1024;

/// No file with a secret is larger than this.
const MAX_SECRET_BYTES: usize = 1024 * 1024;

#[derive(Clone, Copy)]
enum Form {
    Utf8,
    /// It holds the function that reads a unit in the file's byte order.
    Utf16(fn([u8; 2]) -> u16),
}

impl Form {
    fn of(bytes: &[u8]) -> Self {
        // All of these files begin with ASCII, so a zero among the first two bytes marks UTF-16.
        match bytes {
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Self::Utf16(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Self::Utf16(u16::from_be_bytes),
            _ => Self::Utf8,
        }
    }

    /// The character at the front of `bytes`, and how many bytes it takes there.
    fn first_char(self, bytes: &[u8]) -> Option<(char, usize)> {
        match self {
            Self::Utf8 => {
                let length = bytes.first()?.leading_ones().max(1) as usize;
                let text = str::from_utf8(bytes.get(..length)?).ok()?;
                Some((text.chars().next()?, length))
            }
            Self::Utf16(unit) => {
                let (pairs, _) = bytes.as_chunks();
                let mut chars = char::decode_utf16(pairs.iter().copied().map(unit));
                let c = chars.next()?.ok()?;
                Some((c, 2 * c.len_utf16()))
            }
        }
    }
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Every line ending becomes `\n`, and
/// the invisible or non-breaking spaces that pasting brings along are dropped or made plain.
pub fn decode_text(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let growth = bytes.len() / 2;
    let mut copy = Zeroizing::new(Vec::with_capacity(bytes.len() + growth));
    copy.extend_from_slice(bytes);
    decode(copy, growth)
}

/// Like [`decode_text`], without a copy.
#[doc(hidden)]
pub fn decode_text_in_place(bytes: Vec<u8>) -> Option<Zeroizing<String>> {
    let growth = MAX_GROWTH_BYTES.min(bytes.len() / 2);
    decode(Zeroizing::new(bytes), growth)
}

fn decode(mut buffer: Zeroizing<Vec<u8>>, max_growth: usize) -> Option<Zeroizing<String>> {
    let form = Form::of(&buffer);
    match form {
        Form::Utf8 if buffer.is_ascii() && !buffer.contains(&b'\r') => {}
        Form::Utf8 => rewrite(&mut buffer, form, 0)?,
        Form::Utf16(_) => rewrite(&mut buffer, form, max_growth)?,
    }
    // Shrinking may move the text, and leave a copy that nothing wipes.
    if buffer.len() > MAX_SECRET_BYTES {
        buffer.shrink_to_fit();
    }
    let text = String::from_utf8(std::mem::take(&mut *buffer)).ok()?;
    Some(Zeroizing::new(text))
}

/// Turns `buffer` into plain UTF-8. Writing starts `lead` bytes behind reading, and must not
/// overtake it.
fn rewrite(buffer: &mut Vec<u8>, form: Form, lead: usize) -> Option<()> {
    let length = buffer.len();
    buffer.reserve_exact(lead);
    buffer.resize(length + lead, 0);
    buffer.copy_within(..length, lead);

    let mut read = lead;
    let mut written = 0;
    let mut after_return = false;
    while read < buffer.len() {
        let (c, taken) = form.first_char(&buffer[read..])?;
        read += taken;
        let plain = match c {
            '\n' if after_return => None,
            '\r' => Some('\n'),
            '\u{feff}' | '\u{200b}' => None,
            '\u{a0}' | '\u{202f}' => Some(' '),
            c => Some(c),
        };
        after_return = c == '\r';
        if let Some(plain) = plain {
            let end = written + plain.len_utf8();
            plain.encode_utf8(buffer[..read].get_mut(written..end)?);
            written = end;
        }
    }
    buffer.truncate(written);
    Some(())
}

/// Empties the lines that begin with a code fence. The lines stay, so that line numbers hold.
pub(crate) fn remove_fences(text: &mut String) {
    // Decoded text has no carriage return, so that can mark what is to go.
    const MARK: u8 = b'\r';
    let mut bytes = std::mem::take(text).into_bytes();
    for line in bytes.split_mut(|&byte| byte == b'\n') {
        if str::from_utf8(line).is_ok_and(|line| line.trim_start().starts_with("```")) {
            line.fill(MARK);
        }
    }
    bytes.retain(|&byte| byte != MARK);
    *text = String::from_utf8(bytes).expect("only whole lines were removed");
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_place(bytes: impl Into<Vec<u8>>) -> Option<String> {
        decode_text_in_place(bytes.into()).map(|text| text.to_string())
    }

    fn utf16(text: &str, bytes_of: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes_of).collect()
    }

    #[test]
    fn each_encoding_gives_the_same_plain_text() {
        let saved = "\u{feff}日本語日本語 a\r\nb\rc\u{200b}\u{a0}é\u{202f}𝄞\n";
        let plain = "日本語日本語 a\nb\nc é 𝄞\n";
        for bytes in [
            saved.into(),
            utf16(saved, u16::to_le_bytes),
            utf16(saved, u16::to_be_bytes),
        ] {
            assert_eq!(decode_text(&bytes).unwrap().as_str(), plain);
            assert_eq!(in_place(bytes).unwrap(), plain);
        }
    }

    #[test]
    fn broken_text_is_refused() {
        let odd_length = b"a\0b".as_slice();
        let lone_surrogate = b"a\0\0\xd8";
        for bytes in [b"\x80", b"a\xc3".as_slice(), b"\xc0\x80", b"\xff"] {
            assert_eq!(in_place(bytes), None, "{bytes:?}");
        }
        assert_eq!(in_place(odd_length), None);
        assert_eq!(in_place(lone_surrogate), None);
    }

    #[test]
    fn text_that_outgrows_its_room_is_refused() {
        let bytes = utf16("#日本語日本語", u16::to_le_bytes);
        assert!(decode(Zeroizing::new(bytes.clone()), 5).is_some());
        assert!(decode(Zeroizing::new(bytes), 4).is_none());
    }

    #[test]
    fn a_fence_leaves_an_empty_line() {
        let mut text = String::from("```toml é\na = 1\n  ```\n");
        remove_fences(&mut text);
        assert_eq!(text, "\na = 1\n\n");
    }
}
