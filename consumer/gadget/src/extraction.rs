//! Saves the private key that two conflicting votes reveal.

use std::path::Path;

use bitcoin::Network;
use covenant_config::{FileError, create_key, read_spending_key};
use covenant_protocol::IdentityKey;

/// Writes `key` to a private file. A file that holds this key already is left as it is, so that the
/// command can be repeated. Any other file is an error, and is never overwritten.
pub fn save_key(path: &Path, key: &IdentityKey) -> Result<(), FileError> {
    // The file is written in hex, which reads the same for every network.
    let saved = read_spending_key(path, Network::Bitcoin);
    if saved.is_ok_and(|saved| saved.public() == key.public()) {
        return Ok(());
    }
    create_key(path, Some(key))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_can_be_saved_twice_but_never_over_another() {
        let dir = tempfile::TempDir::new().unwrap();
        let path = dir.path().join("cheat.key");
        let key = IdentityKey::from_bytes(&[1; 32]).unwrap();
        let other = IdentityKey::from_bytes(&[2; 32]).unwrap();
        save_key(&path, &key).unwrap();
        save_key(&path, &key).unwrap();
        assert!(matches!(save_key(&path, &other), Err(FileError::Exists(_))));
        let saved = read_spending_key(&path, Network::Regtest).unwrap();
        assert_eq!(saved.public(), key.public());
    }
}
