mod others;

use std::os::unix::fs::PermissionsExt;
use std::time::SystemTime;

use covenant_protocol::{IdentityKey, MemberKey, PublicNonce, Signature};

use super::*;

#[test]
fn only_ramfs_noswap_and_tmpfs_without_swap_are_safe() {
    let mounts = "/dev/a / ext4 rw 0 0\ntmpfs /run tmpfs rw 0 0\ntmpfs /run/no\\040swap tmpfs rw,noswap 0 0\n\
                  none /ram ramfs rw 0 0\nnone /hidden ramfs rw 0 0\n/dev/b /hidden xfs rw 0 0\n";
    let no_swap = "Filename Type\n";
    let swap = "Filename Type\n/swapfile file\n";
    let safe = |swaps| {
        [
            "/var/x",
            "/run/x",
            "/run/no swap/x",
            "/ram/x",
            "/ramble/x",
            "/hidden/x",
        ]
        .map(|path| never_reaches_disk(Path::new(path), mounts, swaps))
    };
    assert_eq!(safe(no_swap), [false, true, true, true, false, false]);
    assert_eq!(safe(swap), [false, false, true, true, false, false]);
}

/// A private folder, which may be on a disk.
fn folder() -> (SecretFolder, tempfile::TempDir) {
    let dir = tempfile::tempdir().unwrap();
    (signer_folder(&signer_config(dir.path(), "a")), dir)
}

/// A signer whose database is in `machine/name`. All have one seed and one `runtime_dir`.
fn signer_config(machine: &Path, name: &str) -> SignerConfig {
    let mut config = SignerConfig::default();
    config.runtime_dir = Some(machine.join("run"));
    config.database = machine.join(name).join("signer.sqlite");
    create_private_dir(&machine.join(name)).unwrap();
    fs::write(&config.database, "").unwrap();
    config
}

/// The folder of a running signer.
fn signer_folder(config: &SignerConfig) -> SecretFolder {
    let identity = IdentityKey::from_bytes(&[1; 32]).unwrap().public();
    let folder = SecretFolder::new(config, CommitteeId([0xab; 32]), identity).unwrap();
    create_private_dir(&folder.path).unwrap();
    _ = folder.claim();
    folder
}

fn commitment(number: u8) -> Commitment {
    Commitment {
        key: MemberKey([2; 33]),
        nonces: [PublicNonce([3; 66]); 3],
        attestation: Signature([number; 64]),
    }
}

/// Keeps a secret of sevens for `commitment(1)`, and returns the path of its copy.
fn keep_secret(folder: &SecretFolder) -> PathBuf {
    let path = folder.file(challenge()).unwrap();
    let secret = Vault::new(1).unwrap().fill(|bytes| {
        *bytes = [7; 32];
        Ok(())
    });
    write_copy(&path, &secret.unwrap(), Height(900_000), &commitment(1)).unwrap();
    path
}

fn challenge() -> Txid {
    Txid::from_byte_array([1; 32])
}

#[test]
fn a_folder_that_others_can_enter_is_not_used() {
    let (folder, _dir) = folder();
    fs::set_permissions(&folder.path, fs::Permissions::from_mode(0o755)).unwrap();
    let error = folder.prepare().unwrap_err();
    assert!(error.to_string().contains("this user's alone"));
    assert_eq!(folder.copies(), None);
}

#[test]
fn a_copy_is_its_secret_its_last_block_and_its_label() {
    let (folder, _dir) = folder();
    let path = keep_secret(&folder);
    let expected = [&[7; 32][..], &[0x00, 0x0d, 0xbb, 0xa0], &[1; 64]].concat();
    assert_eq!(fs::read(&path).unwrap(), expected);
    let copy = folder.copies().unwrap()[&challenge()];
    assert_eq!(copy.last, Some(Height(900_000)));
}

#[test]
fn a_copy_of_the_first_release_is_read_and_is_as_old_as_its_file() {
    let (folder, _dir) = folder();
    let path = folder.file(challenge()).unwrap();
    fs::write(&path, [7; 32]).unwrap();
    let day = Duration::from_secs(24 * 3_600);
    let file = File::options().write(true).open(&path).unwrap();
    file.set_modified(SystemTime::now() - day).unwrap();

    let copy = folder.copies().unwrap()[&challenge()];
    assert_eq!(copy.last, None);
    assert!((day..2 * day).contains(&copy.age));
    let secret = folder.read(challenge(), &Vault::new(1).unwrap()).unwrap();
    assert!(secret.expose(|bytes| *bytes == [7; 32]));
}

#[test]
fn a_cut_file_is_no_copy_and_is_erased_all_the_same() {
    let (folder, _dir) = folder();
    let path = folder.file(challenge()).unwrap();
    fs::write(&path, [7; 31]).unwrap();
    assert_eq!(folder.copies(), Some(BTreeMap::new()));
    folder.erase_unless(|_| false).unwrap();
    assert!(!path.exists());
}

#[test]
fn an_erasure_follows_no_link() {
    let (folder, dir) = folder();
    let other = dir.path().join("other");
    fs::write(&other, "kept").unwrap();
    std::os::unix::fs::symlink(&other, folder.file(challenge()).unwrap()).unwrap();
    assert!(folder.erase(challenge()).is_err());
    assert_eq!(fs::read_to_string(&other).unwrap(), "kept");
}
