//! The URLs that people paste for a node or a peer.

use covenant_chain::{parse_url, shown_url};

/// A URL that is read holds no credentials, and no more of it is shown than its origin.
pub(crate) fn parse(data: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(data) else {
        return false;
    };
    let shown = shown_url(text);
    assert!(!shown.contains(char::is_control), "it breaks a log line");
    let Ok(url) = parse_url(text) else {
        assert_eq!(shown, shown_url(""), "a part of a refused URL is shown");
        return false;
    };
    assert!(["http", "https"].contains(&url.scheme()));
    assert!(url.username().is_empty() && url.password().is_none());
    let origin = url.origin().ascii_serialization();
    let beyond_origin = shown.strip_prefix(&origin);
    assert!(matches!(beyond_origin, Some("/" | "/…")));
    true
}

pub(crate) fn examples() -> Vec<Vec<u8>> {
    let texts = [
        "127.0.0.1:8332",
        " \"HTTP://[::1]:8332/wallet/me@home\" ",
        "https://node.example/Tok3n/?key=a%2Fb#top",
    ];
    texts.map(Vec::from).into()
}
