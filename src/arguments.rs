//! Keeping the secrets of the command line out of errors.
//!
//! The parser quotes an argument that it does not understand, and a URL that is given in a file's
//! place is named as a file that is missing.

use covenant_config::kit::may_hold_secret;
use covenant_protocol::printable;

const HIDDEN: &str = "(not shown)";

/// `message` without any argument or setting of this process that may hold a password or a token.
pub(crate) fn hide_secrets(message: &str) -> String {
    let settings = std::env::vars_os()
        .filter(|(name, _)| name.as_encoded_bytes().starts_with(b"COVENANT_"))
        .map(|(_, value)| value);
    let given = std::env::args_os().skip(1).chain(settings);
    hide(
        message,
        given.map(|text| text.to_string_lossy().into_owned()),
    )
}

fn hide(message: &str, given: impl IntoIterator<Item = String>) -> String {
    let mut message = message.to_owned();
    for argument in given {
        let value = match argument.split_once('=') {
            Some((flag, value)) if flag.starts_with("--") => value,
            _ => &argument,
        };
        // Some flags take a list.
        for part in [value].into_iter().chain(value.split(',')) {
            if may_hold_secret(part) {
                message = message.replace(part.trim(), HIDDEN);
                message = message.replace(&printable(part), HIDDEN);
            }
        }
    }
    message
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_hidden_however_it_was_given_and_the_rest_stays() {
        let url = "https://node.example/token";
        for argument in [
            url.to_owned(),
            format!("--wait={url}"),
            format!("a:1,{url}"),
        ] {
            let message = format!("invalid value '{url}' for '--wait' at http://a:1");
            assert_eq!(
                hide(&message, ["http://a:1".to_owned(), argument]),
                "invalid value '(not shown)' for '--wait' at http://a:1"
            );
        }
    }
}
