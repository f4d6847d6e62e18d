//! Keeping URLs' secrets and passwords out of a parser's errors, which quote what they refuse.

/// How much of a value's beginning identifies it in a message.
const HEAD_CHARS: usize = 16;

/// Whether `text` is a URL or a connection string that may hold a password or a token.
pub fn may_hold_secret(text: &str) -> bool {
    let has_password = text
        .to_ascii_lowercase()
        .split("password")
        .skip(1)
        .any(|after| after.trim_start().starts_with('='));
    let has_user = text
        .rsplit_once('@')
        .is_some_and(|(before, _)| before.contains(':'));
    // What follows the host and port may be a token.
    let has_path = match text.split_once("://") {
        Some((_, after)) => after.trim_end_matches('/').contains(['/', '?', '#']),
        None => text.split(':').skip(1).any(is_port_and_path),
    };
    let has_query = text
        .split_once('?')
        .is_some_and(|(_, query)| query.contains('='));
    has_password || has_user || has_path || has_query
}

fn is_port_and_path(text: &str) -> bool {
    let after_port = text.trim_start_matches(|c: char| c.is_ascii_digit());
    after_port.len() < text.len() && after_port.len() > 1 && after_port.starts_with(['/', '?'])
}

/// The parser's `message` about the TOML in `source`, without any secret string of it.
pub(crate) fn without_secrets(message: &str, source: &str) -> String {
    // A message may escape or shorten a value, so only the value's beginning is looked for.
    let position_of = |value: &str| {
        let plain = value.split('\\').next().unwrap_or_default();
        let head: String = plain.chars().take(HEAD_CHARS).collect();
        message.find(&head)
    };
    let first_secret = source
        .split(['"', '\''])
        .filter(|value| may_hold_secret(value))
        .filter_map(position_of)
        .min();
    let Some(start) = first_secret else {
        return message.to_owned();
    };
    let (before, quoted) = message.split_at(start);
    let before = before.trim_end_matches(['"', '`']);
    let expected = quoted.rfind(", expected ").map_or("", |at| &quoted[at..]);
    format!("{before}(not shown){expected}")
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use crate::kit::parse_toml;

    use super::*;

    const SECRETS: [&str; 8] = [
        "node.example?key=hunter2",
        "http://user:hunter2@node:8332",
        "user:hunter2@node",
        "https://node.example/hunter2",
        "https://node.example?key=hunter2",
        "node.example:8332/hunter2",
        "postgres://u:my hunter2@db/covenant",
        "host=db password = 'my hunter2'",
    ];

    #[test]
    fn plain_addresses_and_paths_hold_no_secret() {
        assert!(SECRETS.into_iter().all(may_hold_secret));
        for plain in [
            "http://127.0.0.1:8332/",
            "[::1]:8332",
            "/etc/covenant@alpha/password",
            "[d34db33f/86h/0h]79be",
            "--passphrase-file=a/b",
        ] {
            assert!(!may_hold_secret(plain), "{plain}");
        }
    }

    #[derive(Debug, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    #[allow(dead_code, reason = "only the errors matter")]
    struct Settings {
        format: u32,
        count: Option<u32>,
        carrier: Option<crate::CarrierChoice>,
        network: Option<bitcoin::Network>,
        name: Option<covenant_protocol::MemberName>,
        #[serde(default, with = "humantime_serde")]
        wait: Option<std::time::Duration>,
    }

    fn error_for(line: &str) -> String {
        let parsed = parse_toml::<Settings>(Path::new("f"), &format!("format = 1\n{line}\n"));
        parsed.unwrap_err().to_string()
    }

    #[test]
    fn a_secret_in_the_wrong_place_is_not_repeated() {
        for secret in SECRETS {
            let misplaced = ["count", "carrier", "network", "name", "wait"]
                .map(|field| format!("{field} = \"{secret}\""));
            let broken = [
                format!("count = {secret}"),
                format!("count = \"{secret}"),
                format!("\"{secret}\" = 1"),
                secret.to_owned(),
            ];
            for line in misplaced.iter().chain(&broken) {
                let error = error_for(line);
                assert!(error.starts_with("f: line 2: "), "{error}");
                assert!(!error.contains("hunter2"), "{error}");
            }
        }
    }

    #[test]
    fn the_rest_of_the_message_and_any_harmless_value_stay() {
        assert_eq!(
            error_for("count = \"https://node.example/hunter2\""),
            "f: line 2: invalid type: string (not shown), expected u32"
        );
        assert!(error_for("count = \"12\"").contains("\"12\""));
    }
}
