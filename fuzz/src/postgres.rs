//! PostgreSQL's URLs, its password file, and the errors with which a server refuses a login.

use covenant_config::Location;
use covenant_store::postgres_kit::{ServerError, check_url, look_up_password};

/// Stands for a password. The fuzzer changes what is around it.
const SECRET: &str = "hunter2";

/// Nothing that is shown of a URL or a server's error can steer a terminal, and a password is not
/// shown wherever the URL goes on from it.
pub(crate) fn parse(data: &[u8]) -> bool {
    let server_text = ServerError::parse(data).to_string();
    assert!(!server_text.contains(char::is_control));
    let Ok(text) = str::from_utf8(data) else {
        return !server_text.is_empty();
    };
    assert!(!shown(text).contains(char::is_control));
    if !text.contains(SECRET) {
        for url in [
            format!("postgres://user:{SECRET}{text}@host/name"),
            format!("postgres://user:{text}{SECRET}@host/name"),
            format!("postgres://host/name?password={text}{SECRET}"),
        ] {
            assert!(!shown(&url).contains(SECRET), "{url}");
        }
    }
    let readings = [
        check_url(text, "db").is_ok(),
        look_up_password(text, ["db", "5432", "bonds", "hub"]).is_some(),
        !server_text.is_empty(),
    ];
    readings.contains(&true)
}

/// Returns all that an operator is shown of `url` before any connection is made.
fn shown(url: &str) -> String {
    let name = Location::from(url.to_owned()).to_string();
    match check_url(url, &name) {
        Ok(()) => name,
        Err(error) => error.to_string(),
    }
}

pub(crate) fn examples() -> Vec<Vec<u8>> {
    let texts = [
        "postgres://hub:p%40ss@a:1,[::1]:2/bonds?target_session_attrs=read-write&connect_timeout=3",
        "postgresql:///bonds?host=/run/postgresql&port=5433&options=-c%20a%3Db&password=a@b",
        "postgres://db?hostaddr=192.0.2.1&sslmode=verify-full&sslrootcert=system",
        "# A comment.\nother:*:*:*:a\ndb:5432:*:hub:with\\:colon\r\n",
        "SFATAL\0C28P01\0Mpassword authentication failed\0\0",
    ];
    texts.map(Vec::from).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_short_run_of_delimiters_in_a_password_shows_the_rest_of_it() {
        let pieces = [
            "", "@", "/", "?", ":", "=", "&", ",", "[", "]", "%", "1", "\n",
        ];
        let mut texts = vec![String::new()];
        for _ in 0..3 {
            let longer = |text: &String| pieces.map(|piece| format!("{text}{piece}"));
            texts = texts.iter().flat_map(longer).collect();
        }
        for text in texts {
            assert!(!parse(text.as_bytes()));
        }
    }
}
