//! Finding the password for a list of hosts, in the settings or in libpq's password file.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::settings::{Host, Place, Settings};
use super::socket::DEFAULT_SOCKET_FOLDERS;

const MAX_BYTES: u64 = 1024 * 1024;

/// Why the password file gives no password.
#[derive(Debug, Clone, thiserror::Error)]
pub(super) enum NoPassword {
    #[error("give one in the URL, in PGPASSWORD or in ~/.pgpass")]
    NoFile,
    #[error("no line of {0} matches its host, port, database and user")]
    NoLine(PathBuf),
    #[error("{0} is ignored, since others may read it; give it mode 600")]
    NotPrivate(PathBuf),
    #[error("{0} is not a regular file of at most 1 MiB")]
    NotAFile(PathBuf),
    #[error("{0} cannot be read: {1}")]
    Unreadable(PathBuf, ErrorKind),
}

/// The hosts have different passwords. The driver can answer with only one.
#[derive(Debug, thiserror::Error)]
#[error("the password file gives the hosts different passwords, which is not supported; use one")]
pub(super) struct PasswordsDiffer;

/// The one password, and which hosts may be given it.
pub(super) struct Password {
    pub(super) text: String,
    /// For each host, why it has no password if it has none.
    pub(super) by_host: Vec<Result<(), NoPassword>>,
}

impl Password {
    pub(super) fn find(settings: &Settings, home: Option<&Path>) -> Result<Self, PasswordsDiffer> {
        if let Some(password) = &settings.password {
            return Ok(Self {
                text: password.clone(),
                by_host: vec![Ok(()); settings.hosts.len()],
            });
        }
        let file = read_passfile(settings, home);
        let mut password = None;
        let mut by_host = Vec::new();
        for host in &settings.hosts {
            let found = file.clone().and_then(|(path, text)| {
                let port = host.port.to_string();
                let key = [
                    &name_in_file(host),
                    &port,
                    &settings.database,
                    &settings.user,
                ];
                look_up(&text, key.map(String::as_str)).ok_or(NoPassword::NoLine(path))
            });
            if let Ok(found) = &found
                && password.get_or_insert_with(|| found.clone()) != found
            {
                return Err(PasswordsDiffer);
            }
            by_host.push(found.map(drop));
        }
        Ok(Self {
            text: password.unwrap_or_default(),
            by_host,
        })
    }
}

fn name_in_file(host: &Host) -> String {
    match &host.place {
        Place::DefaultSocket => "localhost".to_owned(),
        Place::Socket(folder) if folder == Path::new(DEFAULT_SOCKET_FOLDERS[0]) => {
            "localhost".to_owned()
        }
        Place::Socket(folder) => folder.to_string_lossy().into_owned(),
        Place::Name(name) | Place::Address(_, Some(name)) => name.clone(),
        Place::Address(address, None) => address.to_string(),
    }
}

/// Returns the path and the text of the password file.
fn read_passfile(
    settings: &Settings,
    home: Option<&Path>,
) -> Result<(PathBuf, String), NoPassword> {
    let default = home.map(|home| home.join(".pgpass"));
    let path = settings
        .passfile
        .clone()
        .or(default)
        .ok_or(NoPassword::NoFile)?;
    let unreadable = |error: std::io::Error| match error.kind() {
        ErrorKind::NotFound if settings.passfile.is_none() => NoPassword::NoFile,
        kind => NoPassword::Unreadable(path.clone(), kind),
    };
    let metadata = path.metadata().map_err(unreadable)?;
    if !metadata.is_file() || metadata.len() > MAX_BYTES {
        return Err(NoPassword::NotAFile(path));
    }
    if metadata.permissions().mode() & 0o077 != 0 {
        return Err(NoPassword::NotPrivate(path));
    }
    let mut bytes = Vec::new();
    let file = File::open(&path).map_err(unreadable)?;
    file.take(MAX_BYTES)
        .read_to_end(&mut bytes)
        .map_err(unreadable)?;
    Ok((path, String::from_utf8_lossy(&bytes).into_owned()))
}

/// Returns the password on the first line of `passfile` that matches `key`: a host, a port, a
/// database and a user.
pub fn look_up(passfile: &str, key: [&str; 4]) -> Option<String> {
    // Editors on Windows begin a file with a byte-order mark.
    let lines = passfile.trim_start_matches('\u{feff}').lines();
    let mut entries = lines.filter(|line| !line.starts_with('#'));
    let rest = entries.find_map(|line| key.into_iter().try_fold(line, strip_matching_field))?;
    let (password, _) = split_field(rest.trim_end_matches('\r'));
    (!password.is_empty()).then_some(password)
}

/// Returns what follows the first field of `line`, if that field matches `wanted`.
fn strip_matching_field<'a>(line: &'a str, wanted: &str) -> Option<&'a str> {
    line.strip_prefix("*:").or_else(|| {
        let (field, rest) = split_field(line);
        rest.filter(|_| field == wanted)
    })
}

/// Returns the first field without its backslashes, and what follows its colon if it has one.
fn split_field(line: &str) -> (String, Option<&str>) {
    let mut field = String::new();
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match character {
            ':' => return (field, Some(characters.as_str())),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            other => field.push(other),
        }
    }
    (field, None)
}
