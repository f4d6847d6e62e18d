//! Key files under a passphrase, in the format of `age`.

use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock, PoisonError};

use age::secrecy::SecretString;
use zeroize::Zeroizing;

use crate::{FileError, decode_text, read_text};

/// scrypt's N is 2 to this power, as `age` itself has it: 256 MiB, and about a second.
const WORK: u8 = 18;
const MAX_WORK: u8 = 20;
const MAX_PASSPHRASE_BYTES: u64 = 4 * 1024;
const ARMOR: &str = "-----BEGIN AGE ENCRYPTED FILE-----";

static PASSPHRASE_FILE: OnceLock<PathBuf> = OnceLock::new();
/// So that a command which reads a key twice asks once.
static TYPED: Mutex<Option<SecretString>> = Mutex::new(None);

/// Names the file that holds this process's passphrase. Without one, it comes from the systemd credential
/// `passphrase`, or else from the terminal.
pub fn use_passphrase_file(path: PathBuf) {
    _ = PASSPHRASE_FILE.set(path);
}

fn passphrase(path: &Path, is_new: bool) -> Result<SecretString, FileError> {
    let credential =
        std::env::var_os("CREDENTIALS_DIRECTORY").map(|dir| Path::new(&dir).join("passphrase"));
    if let Some(file) = PASSPHRASE_FILE
        .get()
        .cloned()
        .or(credential.filter(|file| file.exists()))
    {
        return match read_text(&file, MAX_PASSPHRASE_BYTES)?
            .trim()
            .lines()
            .collect::<Vec<_>>()[..]
        {
            [line] => Ok(line.into()),
            _ => Err(FileError::invalid(&file, "a passphrase is one line")),
        };
    }
    let mut typed = TYPED.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(passphrase) = &*typed {
        return Ok(passphrase.clone());
    }
    if !std::io::stderr().is_terminal() {
        let advice = "this needs a passphrase: give --passphrase-file, the systemd credential `passphrase`, or a terminal";
        return Err(FileError::invalid(path, advice));
    }
    let ask = |prompt: &str| {
        rpassword::prompt_password(prompt)
            .map(Zeroizing::new)
            .map_err(FileError::io(path))
    };
    let first = ask(if is_new {
        "New passphrase: "
    } else {
        "Passphrase: "
    })?;
    if first.trim().is_empty() || (is_new && ask("Again: ")? != first) {
        return Err(FileError::invalid(
            path,
            "the passphrase is empty, or the two differ; nothing was changed",
        ));
    }
    Ok(typed.insert(first.trim().into()).clone())
}

/// The ciphertext, if that is what `bytes` are.
pub(crate) fn ciphertext(bytes: &[u8]) -> Option<Vec<u8>> {
    if bytes.starts_with(b"age-encryption.org/") {
        return Some(bytes.to_vec());
    }
    let text = decode_text(bytes)?;
    let lines = text
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with("```"));
    text.contains(ARMOR)
        .then(|| lines.flat_map(|line| line.bytes().chain(*b"\n")).collect())
}

pub(crate) fn encrypt(path: &Path, text: &str) -> Result<String, FileError> {
    let mut recipient = age::scrypt::Recipient::new(passphrase(path, true)?);
    recipient.set_work_factor(WORK);
    age::encrypt_and_armor(&recipient, text.as_bytes())
        .map_err(|error| FileError::invalid(path, error))
}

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
    let mut identity = age::scrypt::Identity::new(passphrase(path, false)?);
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
