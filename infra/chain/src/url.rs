//! Reading the URLs that people paste, and showing them without their secrets.
//!
//! A hosted node takes its token in the URL's path or query, so neither is ever shown.

use reqwest::Url;

/// What stands for a text that may hold a password, and has no part that is known to be safe.
const HIDDEN_URL: &str = "(hidden URL)";
const HIDDEN_PART: &str = "…";

/// A part of a URL that is this long counts as a token, even if it looks like a word.
const LONG_TOKEN_CHARS: usize = 16;

/// A shorter part of a URL would be found in any text.
const SHORT_TOKEN_CHARS: usize = 4;

const CREDENTIALS: &str = "it holds credentials; put a Bitcoin node's in a file for --bitcoin-cookie, and write any other @ as %40";
const NOT_HTTP: &str = "it must begin with http:// or https://";

/// Reads an `http://` or `https://` URL, or `host:port` for plain HTTP. The path and the query stay
/// as they are. The error says what is wrong, and does not repeat the URL.
#[doc(hidden)]
pub fn parse_url(text: &str) -> Result<Url, &'static str> {
    let text = text.trim_matches(is_wrapping);
    let (scheme, rest) = match text.split_once("://") {
        Some((scheme, rest)) if !scheme.contains([':', '/', '?', '#', '@']) => (scheme, rest),
        _ => ("http", text),
    };
    if holds_credentials(rest) {
        return Err(CREDENTIALS);
    }
    let is_http = ["http", "https"].contains(&scheme.to_ascii_lowercase().as_str());
    if !is_http || begins_with_broken_scheme(rest) {
        return Err(NOT_HTTP);
    }
    let mut url = Url::parse(&format!("{scheme}://{rest}")).map_err(|_| name_flaw(rest))?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err(CREDENTIALS);
    }
    url.set_fragment(None);
    if url.path().chars().all(|c| c == '/') {
        url.set_path("/");
    }
    Ok(url)
}

/// Whether `c` is something that comes along when a URL is copied from a page or an env file.
fn is_wrapping(c: char) -> bool {
    c.is_whitespace() || "\"'`<>“”‘’\u{feff}\u{200b}".contains(c)
}

/// A `#`, `/` or `?` in a password ends the host early for a parser. It would take the user for the
/// host, and send the rest of the password there.
fn holds_credentials(rest: &str) -> bool {
    let Some((before, _)) = rest.rsplit_once('@') else {
        return false;
    };
    let names_wallet = before.contains("/wallet/");
    before.contains(':') && !names_wallet
}

/// A parser would take the "http" of `http:/host` for the host.
fn begins_with_broken_scheme(rest: &str) -> bool {
    let rest = rest.to_ascii_lowercase();
    ["http:/", "https:/", "http//", "https//"]
        .iter()
        .any(|broken| rest.starts_with(broken))
}

fn name_flaw(rest: &str) -> &'static str {
    let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
    if authority.contains(char::is_whitespace) {
        "it has a blank in it; expected http://host:port"
    } else if authority.matches(':').count() > 1 && !authority.starts_with('[') {
        "an IPv6 address goes in brackets, as in http://[::1]:8332"
    } else {
        "expected http://host:port"
    }
}

/// Returns a form of `url` that is safe to print: its scheme, host and port, and "…" in place of
/// any path or query. Nothing is shown of a text that is not a usable URL.
pub fn shown_url(url: &str) -> String {
    match parse_url(url) {
        Ok(url) => show(&url),
        Err(_) => HIDDEN_URL.to_owned(),
    }
}

pub(crate) fn show(url: &Url) -> String {
    let origin = url.origin().ascii_serialization();
    if url.path() == "/" && url.query().is_none() {
        format!("{origin}/")
    } else {
        format!("{origin}/{HIDDEN_PART}")
    }
}

/// Removes what may be a token of `url` from a server's `text`. Servers repeat the path that they
/// did not find, and the key that they did not accept.
pub(crate) fn redact(url: &Url, text: &str) -> String {
    let path = url.path().trim_end_matches('/');
    let query = url.query().unwrap_or_default();
    let mut parts: Vec<String> = path.split('/').map(str::to_owned).collect();
    parts.extend(query.split(['&', '=']).map(str::to_owned));
    parts.extend(url.query_pairs().map(|(_, value)| value.into_owned()));
    // A plain word stays, because Core's reasons are made of such words, and are parsed.
    parts.retain(|part| !is_plain_word(part));
    parts.push(path.to_owned());
    parts.push(format!("?{query}"));
    parts.retain(|part| part.len() >= SHORT_TOKEN_CHARS);
    // The longest goes first, or a part of it would leave the rest unrecognised.
    parts.sort_by_key(|part| std::cmp::Reverse(part.len()));

    let mut text = text.to_owned();
    for part in parts {
        text = text.replace(&part, HIDDEN_PART);
    }
    text
}

fn is_plain_word(part: &str) -> bool {
    part.len() < LONG_TOKEN_CHARS && part.chars().all(|c| c.is_ascii_lowercase())
}

/// Returns `url` with a path that ends in exactly one slash.
pub(crate) fn with_final_slash(url: &Url) -> Url {
    let mut url = url.clone();
    let path = format!("{}/", url.path().trim_end_matches('/'));
    url.set_path(&path);
    url
}

/// Returns the URL of the wallet `name` of the node at `url`, which may name a wallet already.
pub(crate) fn with_wallet(url: &Url, name: &str) -> Url {
    let mut url = with_final_slash(url);
    let path = url.path().to_owned();
    if let Some((node_path, _)) = path.split_once("/wallet/") {
        url.set_path(node_path);
    }
    if let Ok(mut segments) = url.path_segments_mut() {
        segments.pop_if_empty().extend(["wallet", name]);
    }
    url
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(text: &str) -> Url {
        parse_url(text).unwrap()
    }

    #[test]
    fn a_pasted_url_reads_the_same_with_quotes_blanks_or_capitals() {
        for text in [
            "node:8332",
            "http://node:8332//",
            "HTTP://NODE:8332",
            " \"http://node:8332\"\r\n",
            "'node:8332'",
            "“http://node:8332”",
            "<http://node:8332/>",
            "\u{feff}http://node:8332\u{a0}",
            "http://node:8332/#top",
        ] {
            assert_eq!(url(text).as_str(), "http://node:8332/", "{text}");
        }
    }

    #[test]
    fn a_path_and_a_query_stay_as_they_are() {
        for text in [
            "https://node/Tok3n",
            "https://node/Tok3n/",
            "https://node/?apikey=Tok3n",
            "https://node/btc?key=a%2Fb/&next=http://other",
            "http://[::1]:8332/wallet/me@home",
        ] {
            assert_eq!(url(text).as_str(), text);
        }
    }

    #[test]
    fn a_password_is_refused_whatever_it_holds() {
        for password in ["pw", "12#pw", "12/pw", "12?pw", "p@w", "p://w", "p w", ""] {
            for scheme in ["", "http://", "HTTPS://"] {
                let text = format!("{scheme}user:{password}@node:8332/wallet/a");
                assert_eq!(parse_url(&text), Err(CREDENTIALS), "{text}");
                assert_eq!(shown_url(&text), HIDDEN_URL);
            }
        }
        assert_eq!(parse_url("https://token@node"), Err(CREDENTIALS));
    }

    #[test]
    fn each_flaw_is_named() {
        for (text, flaw) in [
            ("tcp://node:8332", "http://"),
            ("http:/node:8332", "must begin"),
            ("https//node", "must begin"),
            ("::1:8332", "brackets"),
            ("node: 8332", "blank"),
            ("node:83320", "host:port"),
            ("", "host:port"),
        ] {
            assert!(parse_url(text).unwrap_err().contains(flaw), "{text}");
        }
    }

    #[test]
    fn only_the_scheme_the_host_and_the_port_are_shown() {
        for (text, shown) in [
            ("127.0.0.1:8332", "http://127.0.0.1:8332/"),
            ("[::1]:8332", "http://[::1]:8332/"),
            ("https://node/Tok3n", "https://node/…"),
            ("https://node:444?key=Tok3n", "https://node:444/…"),
        ] {
            assert_eq!(shown_url(text), shown);
        }
    }

    #[test]
    fn a_token_that_a_server_repeats_is_removed() {
        let url = url("https://node/mempool/Tok3n?key=a%2Fb9&user=lowercaselettersonly");
        for (text, redacted) in [
            ("Cannot POST /mempool/Tok3n", "Cannot POST …"),
            ("Tok3n has expired", "… has expired"),
            ("bad key a/b9, or a%2Fb9", "bad key …, or …"),
            ("who is lowercaselettersonly?", "who is …?"),
            ("mempool min fee not met", "mempool min fee not met"),
        ] {
            assert_eq!(redact(&url, text), redacted);
        }
    }

    #[test]
    fn a_wallet_keeps_the_token_and_replaces_a_pasted_wallet() {
        for (node, wallet) in [
            ("http://node", "http://node/wallet/a%20b"),
            ("http://node/wallet/old", "http://node/wallet/a%20b"),
            ("http://node/wallet/", "http://node/wallet/a%20b"),
            ("http://node/Tok3n", "http://node/Tok3n/wallet/a%20b"),
            ("http://node/T/wallet/x/y", "http://node/T/wallet/a%20b"),
            (
                "http://node?key=Tok3n",
                "http://node/wallet/a%20b?key=Tok3n",
            ),
        ] {
            assert_eq!(with_wallet(&url(node), "a b").as_str(), wallet);
        }
    }
}
