//! Key files under a passphrase, in the format of `age`.

use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock, PoisonError};

use age::secrecy::SecretString;
use zeroize::Zeroizing;

use crate::{FileError, decode_text, read_text};

/// scrypt's N is 2 to this power, as `age` itself has it: 256 MiB, and about a second.
const WORK: u8 = 18;
/// A file that asks for more is refused, since opening it could take all memory.
const MAX_WORK: u8 = 20;
const MAX_PASSPHRASE_BYTES: u64 = 4 * 1024;
const ARMOR: &str = "-----BEGIN AGE ENCRYPTED FILE-----";

static PASSPHRASE_FILE: OnceLock<PathBuf> = OnceLock::new();
/// The passphrase that was typed. It is kept so that a command which reads several keys asks once.
static TYPED: Mutex<Option<SecretString>> = Mutex::new(None);

/// Names the file that holds this process's passphrase. Without one, it comes from the systemd
/// credential `passphrase`, or else from the terminal.
pub fn use_passphrase_file(path: PathBuf) {
    _ = PASSPHRASE_FILE.set(path);
}

/// Whether a passphrase is to lock a file or to open one.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Encrypt,
    Decrypt,
}

/// The passphrase for the key file at `path`.
fn passphrase(path: &Path, purpose: Purpose) -> Result<SecretString, FileError> {
    if let Some(file) = passphrase_file() {
        return read_passphrase(&file);
    }
    let mut typed = TYPED.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(passphrase) = &*typed {
        return Ok(passphrase.clone());
    }
    let passphrase = prompt(path, purpose)?;
    *typed = Some(passphrase.clone());
    Ok(passphrase)
}

/// The file that the caller named, or else systemd's credential.
fn passphrase_file() -> Option<PathBuf> {
    if let Some(file) = PASSPHRASE_FILE.get() {
        return Some(file.clone());
    }
    let credentials = std::env::var_os("CREDENTIALS_DIRECTORY")?;
    let file = Path::new(&credentials).join("passphrase");
    file.exists().then_some(file)
}

fn read_passphrase(file: &Path) -> Result<SecretString, FileError> {
    let text = read_text(file, MAX_PASSPHRASE_BYTES)?;
    let lines: Vec<_> = text.trim().lines().collect();
    match lines[..] {
        [line] => Ok(line.into()),
        _ => Err(FileError::invalid(file, "a passphrase is one line")),
    }
}

/// Asks at the terminal. A new passphrase is asked for twice, since a typing error would lose the
/// key.
fn prompt(path: &Path, purpose: Purpose) -> Result<SecretString, FileError> {
    if !std::io::stderr().is_terminal() {
        let advice = "this needs a passphrase: give --passphrase-file, the systemd credential `passphrase`, or a terminal";
        return Err(FileError::invalid(path, advice));
    }
    let ask = |prompt: &str| {
        rpassword::prompt_password(prompt)
            .map(Zeroizing::new)
            .map_err(FileError::io(path))
    };
    let typed = ask(match purpose {
        Purpose::Encrypt => "New passphrase: ",
        Purpose::Decrypt => "Passphrase: ",
    })?;
    if typed.trim().is_empty() || (purpose == Purpose::Encrypt && ask("Again: ")? != typed) {
        return Err(FileError::invalid(
            path,
            "the passphrase is empty, or the two differ; nothing was changed",
        ));
    }
    Ok(typed.trim().into())
}

/// Returns the ciphertext in a form that `age` reads, or `None` if `bytes` are not encrypted.
pub(crate) fn ciphertext(bytes: &[u8]) -> Option<Vec<u8>> {
    if bytes.starts_with(b"age-encryption.org/") {
        return Some(bytes.to_vec());
    }
    let text = decode_text(bytes)?;
    if !text.contains(ARMOR) {
        return None;
    }
    // Armor that was pasted from a message may have gained indents, blank lines or a code fence.
    let mut armored = Vec::new();
    for line in text.lines().map(str::trim) {
        if !line.is_empty() && !line.starts_with("```") {
            armored.extend(line.as_bytes());
            armored.push(b'\n');
        }
    }
    Some(armored)
}

/// Encrypts the text of the key file at `path`, and returns it armored.
pub(crate) fn encrypt(path: &Path, text: &str) -> Result<String, FileError> {
    let mut recipient = age::scrypt::Recipient::new(passphrase(path, Purpose::Encrypt)?);
    recipient.set_work_factor(WORK);
    age::encrypt_and_armor(&recipient, text.as_bytes())
        .map_err(|error| FileError::invalid(path, error))
}

/// Decrypts the content of the key file at `path`.
pub(crate) fn decrypt(path: &Path, ciphertext: &[u8]) -> Result<Zeroizing<Vec<u8>>, FileError> {
    let damaged = |cause: &dyn std::fmt::Display| {
        FileError::invalid(path, format!("cannot be decrypted: {cause}"))
    };
    let file = age::Decryptor::new_buffered(age::armor::ArmoredReader::new(ciphertext));
    let file = file.map_err(|error| damaged(&error))?;
    if !file.is_scrypt() {
        return Err(damaged(
            &"it is encrypted to a recipient, and not with a passphrase",
        ));
    }
    let mut identity = age::scrypt::Identity::new(passphrase(path, Purpose::Decrypt)?);
    identity.set_max_work_factor(MAX_WORK);
    let mut reader = file
        .decrypt([&identity as &dyn age::Identity].into_iter())
        .map_err(|error| match error {
            age::DecryptError::DecryptionFailed => {
                FileError::invalid(path, "the passphrase is wrong")
            }
            other => damaged(&other),
        })?;
    // Large enough never to move, which would leave a copy behind.
    let mut plain = Zeroizing::new(Vec::with_capacity(ciphertext.len() + 64));
    reader
        .read_to_end(&mut plain)
        .map_err(|error| damaged(&error))?;
    Ok(plain)
}
