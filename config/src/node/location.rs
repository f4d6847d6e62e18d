//! Where a coordinator's database is.

use std::fmt;
use std::path::{Path, PathBuf};

use covenant_protocol::printable;
use serde::{Deserialize, Serialize};

/// Words that mark a connection string when `=` follows them, in libpq's form and in .NET's.
const KEYWORDS: [&str; 10] = [
    "host", "hostaddr", "port", "dbname", "user", "sslmode", "service", "server", "database", "pwd",
];

/// A SQLite file, or a PostgreSQL database. It is shown without its password.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub enum Location {
    /// For one coordinator.
    File(PathBuf),
    /// A `postgres://` URL, which several can share.
    Postgres(String),
}

impl From<String> for Location {
    fn from(text: String) -> Self {
        let scheme = text
            .trim()
            .split_once("://")
            .map(|(scheme, _)| scheme.to_ascii_lowercase());
        match scheme.as_deref() {
            Some("postgres" | "postgresql") => Self::Postgres(text.trim().to_owned()),
            _ => Self::File(text.into()),
        }
    }
}

impl From<Location> for String {
    fn from(location: Location) -> Self {
        match location {
            Location::File(path) => path.to_string_lossy().into_owned(),
            Location::Postgres(url) => url,
        }
    }
}

impl Location {
    /// Whether it is a URL with a password in it.
    pub fn holds_password(&self) -> bool {
        let Self::Postgres(url) = self else {
            return false;
        };
        let user = url
            .rsplit_once('@')
            .and_then(|(before, _)| before.split_once("://"));
        // A parameter's name may be percent-encoded too.
        let mut parameters = url.split(['?', '&']).skip(1);
        let has_encoded_name = parameters.any(|pair| name_of(pair).contains('%'));
        url.to_ascii_lowercase().contains("password=")
            || has_encoded_name
            || user.is_some_and(|(_, user)| user.contains(':'))
    }
}

fn name_of(parameter: &str) -> &str {
    parameter
        .split_once('=')
        .map_or(parameter, |(name, _)| name)
}

/// Says whether what stands in the place of a path was meant to name a server: a URL of any
/// scheme, `user:password@host`, or a list such as `host=db user=hub`.
pub(super) fn is_connection_string(path: &Path) -> bool {
    let text = path.to_string_lossy().trim().to_ascii_lowercase();
    if text.contains("://") {
        return true;
    }
    // This is how to write a file's path that would otherwise be mistaken.
    let is_plainly_a_path = ["/", "./", "../"]
        .iter()
        .any(|start| text.starts_with(start));
    if is_plainly_a_path && !text.starts_with("//") {
        return false;
    }
    let has_scheme = ["postgres:", "postgresql:", "jdbc:"]
        .iter()
        .any(|start| text.starts_with(start));
    let has_credentials = text
        .rsplit_once('@')
        .is_some_and(|(before, _)| before.contains(':'));
    let has_keyword = text.match_indices('=').any(|(position, _)| {
        let before = text[..position].trim_end();
        let word = before
            .rsplit([' ', '\t', '\n', ';', ',', '?', '&', '"', '\''])
            .next();
        word.is_some_and(|word| KEYWORDS.contains(&word) || word.ends_with("password"))
    });
    has_scheme || has_credentials || has_keyword
}

/// Returns a URL's hosts and database, unless they could be part of a password that lacks
/// percent-encoding.
fn hosts_and_database(url: &str) -> Option<&str> {
    let (_, rest) = url.split_once("://")?;
    let authority = rest.split('/').next()?;
    let credentials = authority.rsplit_once('@').map(|(before, _)| before);
    let after_mark = credentials.and_then(|credentials| credentials.split_once('?'));
    if after_mark.is_some_and(|(_, query)| query.contains('=')) {
        return None;
    }
    let rest = &rest[credentials.map_or(0, |credentials| credentials.len() + 1)..];
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    let hosts = place.split('/').next()?;
    let has_numeric_port = |host: &str| {
        let after_address = host.rsplit(']').next().unwrap_or_default();
        let port = after_address.split_once(':').map_or("", |(_, port)| port);
        port.bytes().all(|byte| byte.is_ascii_digit())
    };
    // Only these two values have a reason to hold an `@`.
    let has_stray_at =
        |pair: &str| pair.contains('@') && !matches!(name_of(pair), "user" | "password");
    let is_clear = !place.contains(['@', '='])
        && hosts.split(',').all(has_numeric_port)
        && !query.split('&').any(has_stray_at);
    is_clear.then_some(place)
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) if is_connection_string(path) => f.write_str("a connection string"),
            Self::File(path) => f.write_str(&printable(&path.to_string_lossy())),
            Self::Postgres(url) => {
                let place = hosts_and_database(url).unwrap_or("…");
                write!(f, "postgres://{}", printable(place))
            }
        }
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_noticed_and_never_shown() {
        for (url, holds) in [
            ("postgres://hub@db:5432/bonds", false),
            ("PostgreSQL://hub:p@s?s@db:5432/bonds", true),
            (
                "postgres://db:5432/bonds?sslmode=require&password=p@ss",
                true,
            ),
        ] {
            let location = Location::from(url.to_owned());
            assert_eq!(
                (location.holds_password(), format!("{location:?}")),
                (holds, "postgres://db:5432/bonds".into())
            );
        }
    }

    #[test]
    fn a_password_in_the_wrong_place_or_without_encoding_is_not_shown_either() {
        for text in [
            "postgres://hub:hunter2",
            "postgres://hub:hunter2/bonds",
            "postgres://hub:a@hunter2/b@db/bonds",
            "postgres://hub:1/hunter2@db/bonds",
            "postgres://hub:1/hunter2?a=b@db/bonds",
            "postgres://hub:hunter2password=@db/bonds",
            "postgres://db?password=a@hunter2",
            "postgres://db/bonds?%70assword=a@hunter2",
            "postgres://db/bonds&PASSWORD=hunter2",
            "postgress://hub:hunter2@db/bonds",
            "postgres:/hub:hunter2@db/bonds",
            "postgres//hub:hunter2@db/bonds",
            "//hub:hunter2@db/bonds",
            "host=db password=hunter2",
            "password = 'hunter2'",
            "PGPASSWORD=hunter2 psql",
            "Server=db;Pwd=hunter2",
        ] {
            let location = Location::from(text.to_owned());
            let shown = format!("{location} {location:?}");
            assert!(!shown.contains("hunter2"), "{text}: {shown}");
        }
        assert!(Location::from("postgres://db?%70assword=a".to_owned()).holds_password());
    }

    #[test]
    fn lists_of_hosts_and_odd_file_names_are_shown_as_they_are() {
        let shown = |text: &str| Location::from(text.to_owned()).to_string();
        assert_eq!(
            shown("postgres://hub@a:1,[::1]:2/bonds?user=me@example"),
            "postgres://a:1,[::1]:2/bonds"
        );
        for path in [
            "year=2026/db",
            "me@home/db",
            "./host=db",
            "/mnt/sftp:host=a,user=b@c/db",
        ] {
            assert_eq!(shown(path), path);
        }
    }
}
