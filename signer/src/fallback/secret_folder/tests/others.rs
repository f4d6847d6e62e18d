//! Several signers with one seed on one machine, a signer that moves, and one that is upgraded.

use super::*;

/// Lets a signer whose log has `commitment(number)` for every challenge look for its copies.
fn take_over(folder: &mut SecretFolder, number: u8) {
    folder.take_over(|_| Ok(Some(commitment(number))));
}

fn has_secret(folder: &SecretFolder) -> bool {
    let secret = folder.read(challenge(), &Vault::new(1).unwrap());
    secret.is_some_and(|secret| secret.expose(|bytes| *bytes == [7; 32]))
}

/// Leaves a copy where the first release would, and returns its path.
fn leave_released_copy(machine: &Path, challenge: Txid, written: SystemTime) -> PathBuf {
    let folder = machine.join("run/covenant-abababababab-1b84c5567b12");
    create_private_dir(&folder).unwrap();
    let path = folder.join(challenge.to_string());
    fs::write(&path, [7; 32]).unwrap();
    let file = File::options().write(true).open(&path).unwrap();
    file.set_modified(written).unwrap();
    path
}

#[test]
fn signers_with_one_seed_have_different_folders_and_each_finds_its_own_again() {
    let machine = tempfile::tempdir().unwrap();
    let machine = machine.path();
    let path_of = |name| signer_folder(&signer_config(machine, name)).path.clone();
    let primary = path_of("primary");
    assert_ne!(path_of("standby"), primary);

    // Neither a restored backup nor another way to name the database moves the folder.
    fs::rename(machine.join("primary/signer.sqlite"), machine.join("old")).unwrap();
    std::os::unix::fs::symlink("primary", machine.join("link")).unwrap();
    assert_eq!(path_of("link"), primary);

    // Two containers show different folders under one path.
    fs::rename(machine.join("primary"), machine.join("unmounted")).unwrap();
    assert_ne!(path_of("primary"), primary);
}

#[test]
fn a_moved_log_gets_its_secret_but_only_once_the_signer_at_the_old_place_has_stopped() {
    let (old, machine) = folder();
    let old_copy = keep_secret(&old);
    let mut moved = signer_folder(&signer_config(machine.path(), "moved"));
    take_over(&mut moved, 1);
    assert!(has_secret(&old) && !has_secret(&moved));
    drop(old);
    take_over(&mut moved, 1);
    assert!(has_secret(&moved) && !old_copy.exists());
}

#[test]
fn a_stopped_signers_secret_goes_to_no_other_log_and_to_none_once_it_has_signed() {
    let (stopped, machine) = folder();
    let copy = keep_secret(&stopped);
    drop(stopped);
    let mut twin = signer_folder(&signer_config(machine.path(), "twin"));
    take_over(&mut twin, 2);
    twin.take_over(|_| Ok(None));
    twin.erase_unless(|_| false).unwrap();
    assert!(copy.exists());

    let restarted = signer_folder(&signer_config(machine.path(), "a"));
    restarted.withhold(challenge());
    drop(restarted);
    take_over(&mut twin, 1);
    assert!(copy.exists() && !has_secret(&twin));
}

#[test]
fn a_folder_that_another_signer_has_locked_is_neither_read_nor_erased() {
    let (first, machine) = folder();
    keep_secret(&first);
    let second = signer_folder(&signer_config(machine.path(), "a"));
    let error = second.prepare().unwrap_err();
    assert!(error.to_string().contains("another signer uses"));
    assert!(!has_secret(&second) && second.copies().is_none());
    second.erase_unless(|_| false).unwrap();
    assert!(has_secret(&first));
}

#[test]
fn abandoned_copies_are_erased_unless_their_signer_runs() {
    let (other, machine) = folder();
    let copies = [
        keep_secret(&other),
        leave_released_copy(machine.path(), challenge(), SystemTime::now()),
    ];
    let exist = || copies.each_ref().map(|copy| copy.exists());
    let ours = signer_folder(&signer_config(machine.path(), "ours"));
    ours.erase_abandoned(|_, _| false);
    assert_eq!(exist(), [true, true]);
    ours.erase_abandoned(|_, _| true);
    assert_eq!(exist(), [true, false]);
    drop(other);
    ours.erase_abandoned(|_, _| true);
    assert_eq!(exist(), [false, false]);
}

#[test]
fn a_signer_takes_only_its_own_copies_from_the_first_releases_folder_and_only_at_its_start() {
    let (mut folder, machine) = folder();
    let ours = leave_released_copy(machine.path(), challenge(), SystemTime::now());
    let theirs = leave_released_copy(machine.path(), Txid::all_zeros(), SystemTime::now());
    folder.take_over(|_| Err(LogUnreadable));
    assert!(ours.exists());
    folder.take_over(|txid| Ok((txid == challenge()).then(|| commitment(1))));
    assert!(has_secret(&folder) && !ours.exists());
    take_over(&mut folder, 1);
    assert!(theirs.exists());
}

#[test]
fn a_signer_with_a_copy_of_its_own_leaves_the_first_releases_alone() {
    let (mut folder, machine) = folder();
    let theirs = leave_released_copy(machine.path(), challenge(), SystemTime::now());
    keep_secret(&folder);
    take_over(&mut folder, 1);
    assert!(theirs.exists());
}

#[test]
fn a_standby_takes_no_copy_of_the_first_release_that_is_older_than_its_log() {
    let machine = tempfile::tempdir().unwrap();
    let mut config = signer_config(machine.path(), "standby");
    config.standby = true;
    let knows_age = fs::metadata(&config.database).unwrap().created().is_ok();
    let hour = Duration::from_secs(3_600);
    let now = SystemTime::now();
    for (written, is_taken) in [(now - hour, false), (now + hour, knows_age)] {
        leave_released_copy(machine.path(), challenge(), written);
        let mut standby = signer_folder(&config);
        take_over(&mut standby, 1);
        assert_eq!(has_secret(&standby), is_taken);
    }
}
