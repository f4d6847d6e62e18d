//! The grammar of libpq's connection URLs, which is not that of the web's.
//!
//! A password that lacks percent-encoding spills into the other parts of a URL. So no error here
//! repeats a value.

use std::collections::BTreeMap;

use super::parameters;

/// Why a URL, with the environment that completes it, is refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(super) enum UrlError {
    #[error("expected a URL that begins with postgres:// or postgresql://")]
    Scheme,
    #[error("the URL has a `%` that does not encode text; write a percent sign as %25")]
    Encoding,
    #[error("the URL has a stray `@`; write one in a user name, password or parameter as %40")]
    StrayAt,
    #[error("the URL has `password=` outside its parameters; they follow a `?`, joined by `&`")]
    StrayPassword,
    #[error("an IPv6 address in the URL must have the form [address] or [address]:port")]
    Brackets,
    #[error("parameter {0} of the URL must have the form name=value; write `=` as %3D, `&` as %26")]
    NotAPair(usize),
    #[error("the URL has the unknown parameter `{0}`; remove or correct it")]
    Unknown(String),
    #[error("the URL has the unknown parameter `{0}`; write `{1}`")]
    Misspelt(String, &'static str),
    #[error(
        "parameter {0} of the URL is unknown; if it is part of the password, percent-encode that"
    )]
    UnknownAt(usize),
    #[error("`options` is given twice, in the URL or in PGOPTIONS; join both into one value")]
    RepeatedOptions,
    #[error("`{0}` must be {1}")]
    Invalid(&'static str, &'static str),
    #[error("`{}` is supported only with the value {}", .0, .1.join(" or "))]
    UnsupportedValue(&'static str, &'static [&'static str]),
    #[error("`{0}` is not supported; {1}")]
    Unsupported(&'static str, &'static str),
}

/// The parameters that a URL states, by their names. It is not `Debug`, since one is the password.
#[derive(Default)]
pub(super) struct Url {
    pub(super) values: BTreeMap<&'static str, String>,
    /// Whether what reads as a host could be part of a password with a `/` in it.
    pub(super) is_ambiguous: bool,
}

impl Url {
    pub(super) fn parse(text: &str) -> Result<Self, UrlError> {
        let (scheme, rest) = text.split_once("://").ok_or(UrlError::Scheme)?;
        if !matches!(&*scheme.to_ascii_lowercase(), "postgres" | "postgresql") {
            return Err(UrlError::Scheme);
        }
        let mut url = Self::default();
        let rest = url.read_credentials(rest)?;
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, database) = place.split_once('/').unwrap_or((place, ""));
        url.read_hosts(hosts)?;
        url.set_part("dbname", database)?;
        url.is_ambiguous = database.contains('@');
        url.read_query(query)?;
        Ok(url)
    }

    /// Stores a part that stands before the `?`. An empty one is as if it were not there.
    fn set_part(&mut self, name: &'static str, encoded: &str) -> Result<(), UrlError> {
        // A server or a resolver would repeat such a name in its error.
        if name != "password" && encoded.to_ascii_lowercase().contains("password=") {
            return Err(UrlError::StrayPassword);
        }
        if !encoded.is_empty() {
            self.values.insert(name, decode(encoded)?);
        }
        Ok(())
    }

    /// Reads `user:password@` if `text` begins so, and returns what follows.
    fn read_credentials<'a>(&mut self, text: &'a str) -> Result<&'a str, UrlError> {
        let Some((credentials, rest)) = text
            .split_once('@')
            .filter(|(before, _)| !before.contains('/'))
        else {
            return Ok(text);
        };
        // In `host?password=a@b`, libpq would look up the end of the password as a host.
        let after_mark = credentials.split_once('?');
        if after_mark.is_some_and(|(_, query)| query.contains('=')) {
            return Err(UrlError::StrayAt);
        }
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        self.set_part("user", user)?;
        self.set_part("password", password)?;
        Ok(rest)
    }

    /// Reads `host:port,host:port`, where any host or port may be left out.
    fn read_hosts(&mut self, text: &str) -> Result<(), UrlError> {
        if text.contains('@') {
            return Err(UrlError::StrayAt);
        }
        let entries = text.split(',').map(split_port);
        let (hosts, ports): (Vec<_>, Vec<_>) = entries.collect::<Result<_, _>>()?;
        self.set_part("host", &hosts.join(","))?;
        self.set_part("port", &ports.join(","))
    }

    fn read_query(&mut self, query: &str) -> Result<(), UrlError> {
        let mut follows_password = false;
        for (position, pair) in (1..).zip(query.split_terminator('&')) {
            let (name, value) = pair
                .split_once('=')
                .filter(|(_, value)| !value.contains('='))
                .ok_or(UrlError::NotAPair(position))?;
            let name = decode(name)?;
            let value = decode(value)?;
            let (name, value) = modernise(&name, &value);
            let Some(parameter) = parameters::named(name) else {
                let may_be_secret = follows_password || self.is_ambiguous || query.contains('@');
                return Err(match parameters::resembling(name) {
                    Some(meant) => UrlError::Misspelt(name.to_owned(), meant.name),
                    None if may_be_secret => UrlError::UnknownAt(position),
                    None => UrlError::Unknown(name.to_owned()),
                });
            };
            // libpq keeps the last and sqlx joins them. A `search_path` that went missing would
            // lead to other tables.
            if name == "options" && self.values.contains_key(name) {
                return Err(UrlError::RepeatedOptions);
            }
            follows_password |= name.ends_with("password");
            self.values.insert(parameter.name, value.to_owned());
        }
        Ok(())
    }
}

/// Translates the two other spellings of `sslmode` that libpq takes.
fn modernise<'a>(name: &'a str, value: &'a str) -> (&'a str, &'a str) {
    match (name, value) {
        ("ssl", "true") => ("sslmode", "require"),
        ("requiressl", _) if value.starts_with('1') => ("sslmode", "require"),
        ("requiressl", _) => ("sslmode", "prefer"),
        _ => (name, value),
    }
}

/// Splits one entry of a list of hosts into its host and its port.
fn split_port(entry: &str) -> Result<(&str, &str), UrlError> {
    let Some(bracketed) = entry.strip_prefix('[') else {
        return Ok(entry.split_once(':').unwrap_or((entry, "")));
    };
    match bracketed.split_once(']') {
        None | Some(("", _)) => Err(UrlError::Brackets),
        Some((address, "")) => Ok((address, "")),
        Some((address, rest)) => Ok((address, rest.strip_prefix(':').ok_or(UrlError::Brackets)?)),
    }
}

/// Undoes percent-encoding. A `+` stays a plus sign.
fn decode(encoded: &str) -> Result<String, UrlError> {
    let mut bytes = encoded.bytes();
    let mut decoded = Vec::new();
    while let Some(byte) = bytes.next() {
        if byte != b'%' {
            decoded.push(byte);
            continue;
        }
        let mut digit = || {
            let value = char::from(bytes.next()?).to_digit(16)?;
            u8::try_from(value).ok()
        };
        let high = digit().ok_or(UrlError::Encoding)?;
        let low = digit().ok_or(UrlError::Encoding)?;
        decoded.push(high * 16 + low);
    }
    // A zero would end a field of the startup message early, and begin another.
    if decoded.contains(&0) {
        return Err(UrlError::Encoding);
    }
    String::from_utf8(decoded).map_err(|_| UrlError::Encoding)
}
