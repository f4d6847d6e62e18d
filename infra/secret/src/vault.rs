//! A fixed number of slots for one-time secrets, in locked memory.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use zeroize::Zeroize;

use crate::pages::LockedPages;

const SECRET_BYTES: usize = 32;

/// More than the deepest stack that deriving and signing reach, in an unoptimised build too.
const SCRUB_BYTES: usize = 128 * 1024;

/// Why a vault or a one-time secret could not be made.
#[derive(Debug, thiserror::Error)]
pub enum VaultError {
    /// The system refused locked memory.
    #[error(
        "cannot lock {0} bytes of memory for secrets ({1}); raise the limit (`ulimit -l`, LimitMEMLOCK=)"
    )]
    Lock(usize, io::Error),
    /// Every slot holds a secret.
    #[error("every slot for a secret is in use")]
    Full,
    /// The source of the secret's bytes failed.
    #[error("cannot obtain a seed: {0}")]
    Source(io::Error),
}

/// Room for one-time secrets. It is locked once, at the start, so that no attempt can fail for want
/// of it.
pub struct Vault(Arc<Mutex<Slots>>);

struct Slots {
    pages: LockedPages,
    capacity: usize,
    /// The indices of the slots that hold no secret.
    free: Vec<usize>,
}

impl Slots {
    fn get(&mut self, index: usize) -> &mut [u8; SECRET_BYTES] {
        &mut self.pages.bytes().as_chunks_mut().0[index]
    }
}

// A panic elsewhere must not keep a secret from being erased.
fn lock(slots: &Mutex<Slots>) -> MutexGuard<'_, Slots> {
    slots.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Vault {
    /// Locks room for `capacity` secrets.
    pub fn new(capacity: usize) -> Result<Self, VaultError> {
        let len = capacity.max(1) * SECRET_BYTES;
        let pages = LockedPages::new(len).map_err(|error| VaultError::Lock(len, error))?;
        Ok(Self(Arc::new(Mutex::new(Slots {
            pages,
            capacity,
            free: (0..capacity).rev().collect(),
        }))))
    }

    /// How many secrets exist.
    pub fn in_use(&self) -> usize {
        let slots = lock(&self.0);
        slots.capacity - slots.free.len()
    }

    /// Makes a one-time secret whose bytes `fill` writes straight into locked memory.
    pub fn fill(
        &self,
        fill: impl FnOnce(&mut [u8; SECRET_BYTES]) -> io::Result<()>,
    ) -> Result<Seed, VaultError> {
        let index = lock(&self.0).free.pop().ok_or(VaultError::Full)?;
        // Made first, so that a failure of `fill` erases the slot and frees it.
        let secret = Seed {
            slots: Arc::clone(&self.0),
            index,
        };
        secret.scope(fill).map_err(VaultError::Source)?;
        Ok(secret)
    }
}

/// A one-time secret: the 32 bytes from which an attempt's key and nonces derive. Dropping it
/// erases them.
///
/// It is deliberately neither `Clone`, `Debug` nor `Serialize`, and has nothing to do with a node's
/// seed file.
pub struct Seed {
    slots: Arc<Mutex<Slots>>,
    index: usize,
}

impl Seed {
    /// Lends the bytes to `scope`, then scrubs the stack that it used.
    ///
    /// `scope` must keep what it derives off the heap, return nothing secret, and leave the vault
    /// alone.
    pub fn expose<T>(&self, scope: impl FnOnce(&[u8; SECRET_BYTES]) -> T) -> T {
        self.scope(|bytes| scope(bytes))
    }

    fn scope<T>(&self, scope: impl FnOnce(&mut [u8; SECRET_BYTES]) -> T) -> T {
        let _scrub = ScrubOnExit;
        in_own_frame(lock(&self.slots).get(self.index), scope)
    }
}

// Never inlined, so that all of the scope's locals lie below the frame from which the scrub starts.
#[inline(never)]
fn in_own_frame<T>(
    bytes: &mut [u8; SECRET_BYTES],
    scope: impl FnOnce(&mut [u8; SECRET_BYTES]) -> T,
) -> T {
    scope(bytes)
}

/// Scrubs the stack below its owner when it is dropped, so also after a panic.
struct ScrubOnExit;

impl Drop for ScrubOnExit {
    fn drop(&mut self) {
        zeroize::zeroize_stack::<SCRUB_BYTES>();
    }
}

impl Drop for Seed {
    fn drop(&mut self) {
        let mut slots = lock(&self.slots);
        slots.get(self.index).zeroize();
        slots.free.push(self.index);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secret_of(vault: &Vault, byte: u8) -> Result<Seed, VaultError> {
        vault.fill(|bytes| {
            bytes.fill(byte);
            Ok(())
        })
    }

    #[test]
    fn dropping_a_secret_zeroes_its_slot_and_no_other() {
        let vault = Vault::new(2).unwrap();
        let first = secret_of(&vault, 1).unwrap();
        let second = secret_of(&vault, 2).unwrap();
        drop(first);
        assert_eq!(*lock(&vault.0).get(0), [0; 32]);
        assert_eq!(second.expose(|bytes| *bytes), [2; 32]);
    }

    #[test]
    fn a_full_vault_refuses_until_a_secret_is_erased() {
        let vault = Vault::new(1).unwrap();
        let secret = secret_of(&vault, 1).unwrap();
        assert!(matches!(secret_of(&vault, 2), Err(VaultError::Full)));
        drop(secret);
        assert!(secret_of(&vault, 2).is_ok());
    }

    #[test]
    fn a_failed_source_leaves_no_bytes_and_frees_the_slot() {
        let vault = Vault::new(1).unwrap();
        let half_read = vault.fill(|bytes| {
            bytes[..16].fill(7);
            Err(io::ErrorKind::UnexpectedEof.into())
        });
        assert!(matches!(half_read, Err(VaultError::Source(_))));
        assert_eq!(*lock(&vault.0).get(0), [0; 32]);
        assert!(secret_of(&vault, 2).is_ok());
    }
}
