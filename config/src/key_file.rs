//! Files that hold a secret. No error repeats their content.

use std::fmt::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use bitcoin::hex::{DisplayHex, FromHex};
use bitcoin::{Network, NetworkKind, PrivateKey};
use covenant_protocol::{IdentityKey, NodeSeed, PublicKey};
use zeroize::Zeroizing;

use crate::encryption::{ciphertext, decrypt, encrypt};
use crate::read::text_of;
use crate::{
    Access, FileError, NodeFolder, create_file, create_private_dir, read_bytes, read_text,
    replace_file,
};

const MAX_BYTES: u64 = 4 * 1024;
/// Enough that the text of a secret never moves as it grows, which would leave a copy behind.
const TEXT_CAPACITY: usize = 128;
const SEED_LABEL: &str = "covenant-seed-1";

fn random(path: &Path) -> Result<Zeroizing<[u8; 32]>, FileError> {
    let mut bytes = Zeroizing::new([0; 32]);
    getrandom::fill(&mut *bytes)
        .map_err(|error| FileError::invalid(path, format!("no randomness: {error}")))?;
    Ok(bytes)
}

/// Makes a seed, and the text of its file.
fn new_seed(path: &Path) -> Result<(NodeSeed, Zeroizing<String>), FileError> {
    let bytes = random(path)?;
    let mut text = Zeroizing::new(String::with_capacity(TEXT_CAPACITY));
    writeln!(text, "{SEED_LABEL} {}", bytes.as_hex()).expect("a string takes any text");
    Ok((NodeSeed::new(bytes), text))
}

pub(crate) fn create_seed(path: &Path) -> Result<NodeSeed, FileError> {
    let (seed, text) = new_seed(path)?;
    create_file(path, text.as_bytes(), Access::Private)?;
    Ok(seed)
}

/// Makes a seed in a private folder, without its ever being on a disk in the clear.
pub fn create_encrypted_seed(path: &Path) -> Result<(), FileError> {
    let (_, text) = new_seed(path)?;
    create_encrypted(path, &text)
}

/// Writes a seed or key file under a passphrase, and its public key beside it.
fn create_encrypted(path: &Path, text: &str) -> Result<(), FileError> {
    // Checked here too, so that nobody types a passphrase in vain.
    if path.exists() {
        return Err(FileError::Exists(path.to_owned()));
    }
    let public_key = public_key(path, text)?;
    let encrypted = encrypt(path, text)?;
    if let Some(folder) = path.parent() {
        create_private_dir(folder)?;
    }
    create_file(path, encrypted.as_bytes(), Access::Private)?;
    write_public_key(path, public_key)
}

/// Where an encrypted file's public key is kept.
fn public_key_path(path: &Path) -> PathBuf {
    path.with_added_extension("pub")
}

fn write_public_key(path: &Path, key: PublicKey) -> Result<(), FileError> {
    let text = format!("{key}\n");
    replace_file(&public_key_path(path), text.as_bytes(), Access::Private)
}

/// The content of a seed or key file.
struct SecretText {
    text: Zeroizing<String>,
    was_encrypted: bool,
}

fn read_secret(path: &Path) -> Result<SecretText, FileError> {
    let bytes = read_bytes(path, MAX_BYTES)?;
    let ciphertext = ciphertext(&bytes);
    let was_encrypted = ciphertext.is_some();
    let plain = match &ciphertext {
        Some(ciphertext) => decrypt(path, ciphertext)?,
        None => bytes,
    };
    Ok(SecretText {
        text: text_of(path, plain)?,
        was_encrypted,
    })
}

/// The public key that goes with the text of a seed or key file.
fn public_key(path: &Path, text: &str) -> Result<PublicKey, FileError> {
    match parse_seed(text) {
        Some(seed) => Ok(seed.identity().public()),
        None => Ok(parse_key(path, text, None)?.public()),
    }
}

/// The identity of a seed file, or the public key of a key file. For an encrypted one that is read
/// from `FILE.pub`, if that is there, so that a status needs no passphrase.
pub fn read_public_key(path: &Path) -> Result<PublicKey, FileError> {
    let beside = public_key_path(path);
    if beside.exists() && ciphertext(&read_bytes(path, MAX_BYTES)?).is_some() {
        return read_text(&beside, MAX_BYTES)?
            .trim()
            .parse()
            .map_err(|error| FileError::invalid(&beside, error));
    }
    public_key(path, &read_secret(path)?.text)
}

/// Encrypts or decrypts a seed or key file in place. Returns false if it was so already.
pub fn set_encrypted(path: &Path, wanted: bool) -> Result<bool, FileError> {
    // Replacing a link would leave the file behind it as it is.
    let path = &path.canonicalize().map_err(FileError::io(path))?;
    let secret = read_secret(path)?;
    // This also refuses a file that holds no key.
    let key = public_key(path, &secret.text)?;
    if secret.was_encrypted == wanted {
        return Ok(false);
    }
    if wanted {
        let encrypted = encrypt(path, &secret.text)?;
        write_public_key(path, key)?;
        replace_file(path, encrypted.as_bytes(), Access::Private)?;
    } else {
        replace_file(path, secret.text.as_bytes(), Access::Private)?;
        _ = std::fs::remove_file(public_key_path(path));
    }
    Ok(true)
}

/// Refuses a file to which users outside its owner and group have access.
fn check_private(path: &Path, what: &str) -> Result<(), FileError> {
    let metadata = std::fs::metadata(path).map_err(FileError::io(path))?;
    if metadata.permissions().mode() & 0o007 != 0 {
        return Err(FileError::invalid(
            path,
            format!("every user of this machine has access to this {what}; run `chmod 600` on it"),
        ));
    }
    Ok(())
}

/// The text of a key file that holds `key`, or a new one.
fn key_text(path: &Path, key: Option<&IdentityKey>) -> Result<Zeroizing<String>, FileError> {
    let bytes = match key {
        Some(key) => key.secret_bytes(),
        None => random(path)?,
    };
    let mut text = Zeroizing::new(String::with_capacity(TEXT_CAPACITY));
    writeln!(text, "{}", bytes.as_hex()).expect("a string takes any text");
    Ok(text)
}

/// Writes `key`, or a new one, as 64 hex digits.
pub fn create_key(path: &Path, key: Option<&IdentityKey>) -> Result<(), FileError> {
    create_file(path, key_text(path, key)?.as_bytes(), Access::Private)
}

/// What `init` does about a daemon's seed, and about a validator's key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeySetup {
    /// Use the files that the folder has.
    Keep,
    /// Write the files in the clear.
    Create,
    /// Write the files under a passphrase. They are never on a disk in the clear.
    CreateEncrypted,
}

impl KeySetup {
    /// The choice that `--keep-key` and `--encrypt` make. The two flags exclude each other.
    pub fn from_flags(keep_key: bool, encrypt: bool) -> Self {
        match (keep_key, encrypt) {
            (true, _) => Self::Keep,
            (false, false) => Self::Create,
            (false, true) => Self::CreateEncrypted,
        }
    }

    /// Makes the daemon's folder and the seed in it, or takes the seed that is there.
    pub fn create_folder(self, dir: &Path) -> Result<NodeFolder, FileError> {
        if self == Self::CreateEncrypted {
            create_encrypted_seed(&dir.join("seed"))?;
        }
        NodeFolder::create(dir, self != Self::Create)
    }

    /// Writes `key`, or a new one, unless the file is to be kept.
    pub fn create_key(self, path: &Path, key: Option<&IdentityKey>) -> Result<(), FileError> {
        match self {
            Self::Keep => Ok(()),
            Self::Create => create_key(path, key),
            Self::CreateEncrypted => create_encrypted(path, &key_text(path, key)?),
        }
    }
}

/// [`read_spending_key`] for a daemon, which insists that the file is private.
pub fn read_validator_key(path: &Path, network: Network) -> Result<IdentityKey, FileError> {
    let key = read_spending_key(path, network)?;
    check_private(path, "key")?;
    Ok(key)
}

/// Reads a node's seed, which nobody but the owner and its group may be able to read.
pub fn read_seed(path: &Path) -> Result<NodeSeed, FileError> {
    let secret = read_secret(path)?;
    if !secret.was_encrypted {
        check_private(path, "seed")?;
    }
    let invalid = || {
        FileError::invalid(
            path,
            format!("not a seed file, which holds `{SEED_LABEL}` and 64 hex digits"),
        )
    };
    parse_seed(&secret.text).ok_or_else(invalid)
}

fn parse_seed(text: &str) -> Option<NodeSeed> {
    let [label, hex] = text.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    let bytes = Zeroizing::new(<[u8; 32]>::from_hex(hex).ok()?);
    label
        .eq_ignore_ascii_case(SEED_LABEL)
        .then(|| NodeSeed::new(bytes))
}

/// Reads a private key for `network`, as 64 hex digits or WIF.
pub fn read_spending_key(path: &Path, network: Network) -> Result<IdentityKey, FileError> {
    parse_key(path, &read_secret(path)?.text, Some(network))
}

/// Parses a private key. A WIF key must be for `network`, if that is given.
fn parse_key(path: &Path, text: &str, network: Option<Network>) -> Result<IdentityKey, FileError> {
    let text = text.trim();
    let bytes = if let Ok(bytes) = <[u8; 32]>::from_hex(text) {
        Zeroizing::new(bytes)
    } else if let Ok(mut key) = PrivateKey::from_wif(text) {
        let bytes = Zeroizing::new(key.inner.secret_bytes());
        key.inner.non_secure_erase();
        if let Some(network) = network
            && key.network != NetworkKind::from(network)
        {
            return Err(FileError::invalid(
                path,
                format!("this WIF key is for another network than {network}"),
            ));
        }
        bytes
    } else {
        return Err(FileError::invalid(
            path,
            "not a private key: expected 64 hex digits or WIF, and nothing else",
        ));
    };
    IdentityKey::from_bytes(&bytes)
        .ok_or_else(|| FileError::invalid(path, "this number is not a valid private key"))
}
