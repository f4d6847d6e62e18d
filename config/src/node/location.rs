//! Where a coordinator's database is.

use std::fmt;
use std::path::PathBuf;

use covenant_protocol::printable;
use serde::{Deserialize, Serialize};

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
        url.contains("password=") || user.is_some_and(|(_, user)| user.contains(':'))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => f.write_str(&printable(&path.to_string_lossy())),
            Self::Postgres(url) => {
                // A password may stand in the query or before the `@`, and may itself hold `@` or
                // `?`.
                let url = url.split("password=").next().unwrap_or_default();
                let after_user = url.rsplit_once('@').or(url.split_once("://"));
                let target = after_user.map_or("", |(_, target)| target);
                let without_query = target.split('?').next().unwrap_or_default();
                write!(f, "postgres://{}", printable(without_query))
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
}
