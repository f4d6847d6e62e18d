//! What `Database::check` notices, and that it recovers.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use super::*;
use crate::files::with_suffix;

/// Checks again and again until the outcome `is_wanted`.
async fn check_until(database: &Database, is_wanted: fn(&Result<(), StoreError>) -> bool) {
    let waiting = async {
        while !is_wanted(&database.check().await) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    let patience = Duration::from_secs(60);
    tokio::time::timeout(patience, waiting).await.unwrap();
}

async fn problem(database: &Database) -> String {
    database.check().await.unwrap_err().to_string()
}

#[tokio::test]
async fn checking_writes_nothing_and_leaves_no_log_after_closing() {
    let (_dir, path, database) = opened().await;
    add(&database, "row").await.unwrap();
    let log = with_suffix(&path, "-wal");
    let before = fs::read(&log).unwrap();
    for _ in 0..3 {
        database.check().await.unwrap();
    }
    assert!(fs::read(&log).unwrap() == before);
    database.close().await;
    assert!(!log.exists());
    assert!(database.check().await.is_err());

    let in_memory = Database::in_memory(VERSION_1).await.unwrap();
    in_memory.check().await.unwrap();
}

#[tokio::test]
async fn a_file_that_is_moved_away_or_replaced_is_a_problem_until_it_is_back() {
    let (dir, path, database) = opened().await;
    let elsewhere = dir.path().join("elsewhere");
    for file in [path.clone(), with_suffix(&path, "-wal")] {
        fs::rename(&file, &elsewhere).unwrap();
        assert!(problem(&database).await.contains("deleted or moved"));
        fs::copy(&elsewhere, &file).unwrap();
        assert!(problem(&database).await.contains("replaced"));
        assert!(database.check().await.unwrap_err().is_file_lost());
        fs::rename(&elsewhere, &file).unwrap();
        database.check().await.unwrap();
    }
}

#[tokio::test]
async fn a_lock_that_another_keeps_is_a_problem_until_it_is_released() {
    let (_dir, path, database) = opened().await;
    let impatient = sqlx::query("PRAGMA busy_timeout = 10");
    impatient.execute(database.pool()).await.unwrap();
    let other = Database::visit(&path).await.unwrap();
    let tx = other.write().await.unwrap();
    assert!(
        problem(&database)
            .await
            .contains("keeps the database locked")
    );
    tx.rollback().await.unwrap();
    database.check().await.unwrap();
}

#[tokio::test]
async fn damage_to_a_page_that_no_query_reads_is_a_problem_until_it_is_undone() {
    let (_dir, path, database) = opened().await;
    fill(&database).await;
    let checkpoint = sqlx::query("PRAGMA wal_checkpoint(TRUNCATE)");
    checkpoint.execute(database.pool()).await.unwrap();
    database.check().await.unwrap();

    let sound = fs::read(&path).unwrap();
    let file = OpenOptions::new().write(true).open(&path).unwrap();
    let is_damage =
        |outcome: &Result<(), StoreError>| outcome.as_ref().is_err_and(StoreError::is_damage);
    file.write_all_at(&[0xff; PAGE_BYTES], MIDDLE_PAGE.start as u64)
        .unwrap();
    check_until(&database, is_damage).await;
    file.write_all_at(&sound, 0).unwrap();
    check_until(&database, Result::is_ok).await;

    file.set_len(0).unwrap();
    check_until(&database, is_damage).await;
    file.write_all_at(&sound, 0).unwrap();
    check_until(&database, Result::is_ok).await;
}

#[cfg(target_os = "linux")]
mod needs_namespaces {
    use std::io::Write;
    use std::process::Command;

    use super::*;

    /// Holds the folder of a small disk, in the process that has one.
    const DISK_VARIABLE: &str = "COVENANT_TEST_DISK";

    /// Returns the folder of a disk of 4 MB that this process may remount. A process that has none
    /// runs the present test again with one, and gets `None`.
    fn small_disk() -> Option<PathBuf> {
        if let Some(folder) = std::env::var_os(DISK_VARIABLE) {
            return Some(folder.into());
        }
        let dir = tempfile::tempdir().unwrap();
        let script = format!(r#"mount -t tmpfs -o size=4m tmpfs "${DISK_VARIABLE}" && exec "$@""#);
        let mut command = Command::new("unshare");
        command.args(["-Urm", "sh", "-c", &script, "sh"]);
        command.env(DISK_VARIABLE, dir.path());
        run_again_with(command);
        None
    }

    /// Runs the present test as the last arguments of `command`, and checks that it passes.
    fn run_again_with(mut command: Command) {
        let output = command
            .arg(std::env::current_exe().unwrap())
            .args([
                "--ignored",
                "--exact",
                std::thread::current().name().unwrap(),
            ])
            .output()
            .expect("this test needs `unshare`");
        let report = String::from_utf8_lossy(&output.stdout);
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(report.contains(" 1 passed"), "{report}{errors}");
    }

    fn fill_disk(disk: &Path) -> PathBuf {
        let filler = disk.join("filler");
        let mut file = fs::File::create(&filler).unwrap();
        while file.write_all(&[0; PAGE_BYTES]).is_ok() {}
        filler
    }

    /// Makes a closed database with one row.
    async fn stopped(path: &Path) {
        Database::create(path, VERSION_1).await.unwrap();
        let database = Database::open(path, VERSION_1, OURS).await.unwrap();
        add(&database, "row").await.unwrap();
        database.close().await;
    }

    /// Checks that the database can be read and backed up, and that opening it names `reason`.
    async fn assert_only_readable(path: &Path, reason: &str) {
        let database = Database::visit_as(path, VERSION_1).await.unwrap();
        assert_eq!(count(&database).await, 1);
        database.close().await;
        let elsewhere = tempfile::tempdir().unwrap();
        backup(path, &elsewhere.path().join("copy")).await.unwrap();

        let new = path.with_file_name("new");
        for error in [
            Database::open(path, VERSION_1, OURS).await.unwrap_err(),
            Database::create(&new, VERSION_1).await.unwrap_err(),
            backup(path, &new).await.unwrap_err(),
        ] {
            assert!(error.to_string().contains(reason), "{error}");
            assert!(!error.is_damage());
        }
        assert!(!new.exists());
    }

    #[tokio::test]
    #[ignore = "needs namespaces"]
    async fn a_full_disk_is_a_problem_while_the_log_still_has_room() {
        let Some(disk) = small_disk() else { return };
        let path = disk.join("db");
        stopped(&path).await;
        let database = Database::open(&path, VERSION_1, OURS).await.unwrap();
        fill(&database).await;
        // The log keeps its size, and is written from its start again.
        let checkpoint = sqlx::query("PRAGMA wal_checkpoint(RESTART)");
        checkpoint.execute(database.pool()).await.unwrap();
        database.check().await.unwrap();

        let filler = fill_disk(&disk);
        add(&database, "still fits").await.unwrap();
        assert!(problem(&database).await.contains("the disk is full"));
        let visitor = Database::visit_as(&path, VERSION_1).await.unwrap();
        assert_eq!(count(&visitor).await, count(&database).await);
        fs::remove_file(filler).unwrap();
        database.check().await.unwrap();
    }

    #[tokio::test]
    #[ignore = "needs namespaces"]
    async fn a_database_on_a_full_or_read_only_disk_is_read_and_the_reason_is_named() {
        let Some(disk) = small_disk() else { return };
        let path = disk.join("db");
        stopped(&path).await;
        let filler = fill_disk(&disk);
        assert_only_readable(&path, "the disk is full").await;

        fs::remove_file(filler).unwrap();
        let remount = Command::new("mount")
            .args(["-o", "remount,bind,ro"])
            .arg(&disk)
            .status();
        assert!(remount.unwrap().success());
        assert_only_readable(&path, "the file system is read-only").await;
    }

    #[tokio::test]
    #[ignore = "needs namespaces"]
    async fn a_file_or_folder_without_permission_is_not_called_missing() {
        use std::os::unix::fs::PermissionsExt;

        // In a user namespace that maps no user, even root is bound by permissions.
        const INSIDE: &str = "COVENANT_TEST_UNPRIVILEGED";
        if std::env::var_os(INSIDE).is_none() {
            let mut command = Command::new("unshare");
            command.arg("-U").env(INSIDE, "1");
            return run_again_with(command);
        }
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("db");
        stopped(&path).await;
        let allow = |path: &Path, mode| {
            fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
        };
        for (denied, mode) in [
            (dir.path(), 0),
            (dir.path(), 0o500),
            (&path, 0),
            (&path, 0o400),
        ] {
            allow(denied, mode);
            let error = Database::open(&path, VERSION_1, OURS).await.unwrap_err();
            allow(denied, 0o700);
            assert!(error.to_string().contains("permission denied"), "{error}");
        }
        Database::open(&path, VERSION_1, OURS).await.unwrap();
    }
}
