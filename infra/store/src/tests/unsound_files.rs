//! What becomes of a file that is not a role's sound database.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use super::*;
use crate::files::with_suffix;

/// Returns the bytes of a closed database of ours with many pages.
async fn sound_bytes() -> Vec<u8> {
    let (_dir, path, database) = opened().await;
    fill(&database).await;
    database.close().await;
    fs::read(path).unwrap()
}

/// Returns the bytes of a SQLite file after `sql` has run on `bytes`.
async fn after_sql(bytes: &[u8], sql: &'static str) -> Vec<u8> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    fs::write(&path, bytes).unwrap();
    let database = Database::visit(&path).await.unwrap();
    sqlx::raw_sql(sql).execute(database.pool()).await.unwrap();
    database.close().await;
    fs::read(path).unwrap()
}

/// Returns every file in `dir` but for locks, with its content.
fn contents(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .filter(|path| path.extension().is_none_or(|ending| ending != "lock"))
        .map(|path| (path.clone(), fs::read(path).unwrap()))
        .collect()
}

/// Puts `bytes` in a database's place. Checks that every way to use it gives an error that names
/// the file and `reason`, and that none changes the folder.
async fn assert_refused(bytes: &[u8], reason: &str, is_damage: bool) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    fs::write(&path, bytes).unwrap();
    let before = contents(dir.path());
    let errors = [
        Database::open(&path, VERSION_2, OURS).await.unwrap_err(),
        Database::create(&path, VERSION_2).await.unwrap_err(),
        Database::visit_as(&path, VERSION_2).await.unwrap_err(),
        backup_as(&path, VERSION_2.role, &dir.path().join("out"))
            .await
            .unwrap_err(),
    ];
    for error in errors {
        let text = error.to_string();
        assert!(text.starts_with(path.to_str().unwrap()), "{text}");
        assert!(text.contains(reason), "{text}");
        assert_eq!(error.is_damage(), is_damage, "{text}");
    }
    assert!(contents(dir.path()) == before, "{reason}");
}

#[tokio::test]
async fn an_empty_or_broken_file_is_named_and_left_as_it_is() {
    let sound = sound_bytes().await;
    assert_refused(b"", "an empty file; `restore` a backup", true).await;
    assert_refused(b"\n", "is not a database", true).await;
    assert_refused(&[b'x'; 9_000], "is not a database", true).await;
    assert_refused(&vec![0; sound.len()], "is not a database", true).await;
    assert_refused(&sound[..sound.len() / 2], "is damaged", true).await;
}

#[tokio::test]
async fn a_file_that_ends_within_a_page_is_damaged_and_never_anothers() {
    let sound = sound_bytes().await;
    for length in [5_000, 6_000, 8_000, sound.len() - 1] {
        assert_refused(&sound[..length], "is damaged", true).await;
    }
}

#[tokio::test]
async fn a_blank_row_of_the_owner_is_damage_and_not_another_role() {
    // The second page holds that row, at its end.
    let mut bytes = sound_bytes().await;
    bytes[5_000..8_192].fill(0);
    assert_refused(&bytes, "is damaged", true).await;
}

#[tokio::test]
async fn a_sqlite_file_in_which_init_never_finished_is_not_a_new_database() {
    for sql in [
        "PRAGMA journal_mode = WAL",
        "CREATE TABLE owner (role TEXT NOT NULL, committee TEXT)",
        "CREATE TABLE owner (role, committee); INSERT INTO owner VALUES ('signer', NULL)",
    ] {
        assert_refused(&after_sql(b"", sql).await, "no tables of covenant", true).await;
    }
    let unmigrated = "DELETE FROM _sqlx_migrations; DROP TABLE a";
    let bytes = after_sql(&sound_bytes().await, unmigrated).await;
    assert_refused(&bytes, "no tables of covenant", true).await;
}

#[tokio::test]
async fn the_database_of_another_program_or_role_is_left_as_it_is_and_is_not_damage() {
    for sql in [
        "CREATE TABLE photos (name)",
        "PRAGMA journal_mode = WAL; CREATE TABLE photos (name)",
        "CREATE TABLE owner (name); CREATE TABLE _sqlx_migrations (version)",
    ] {
        assert_refused(&after_sql(b"", sql).await, "another program", false).await;
    }
    let others = "UPDATE owner SET role = 'watchtower'; PRAGMA journal_mode = DELETE";
    let bytes = after_sql(&sound_bytes().await, others).await;
    assert_refused(&bytes, "belongs to a watchtower", false).await;
}

#[tokio::test]
async fn a_bad_page_or_a_lost_table_is_found_when_the_database_is_opened() {
    let sound = sound_bytes().await;
    let mut bad_page = sound.clone();
    bad_page[MIDDLE_PAGE].fill(0xff);
    let no_table = after_sql(&sound, "DROP TABLE a").await;
    for (bytes, reason) in [
        (bad_page, "is damaged ("),
        (no_table, "lacks the table `a`"),
    ] {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("db");
        fs::write(&path, &bytes).unwrap();
        let error = Database::open(&path, VERSION_2, OURS).await.unwrap_err();
        assert!(error.is_damage());
        assert!(error.to_string().contains(reason), "{error}");
        assert!(fs::read(&path).unwrap() == bytes);
    }
}

#[tokio::test]
async fn a_query_that_meets_damage_says_so_and_can_name_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let mut bytes = sound_bytes().await;
    bytes[MIDDLE_PAGE].fill(0xff);
    fs::write(&path, bytes).unwrap();
    let database = Database::visit(&path).await.unwrap();
    let failure = async |sql| {
        let outcome = sqlx::raw_sql(sql).execute(database.pool()).await;
        StoreError::from(outcome.unwrap_err())
    };
    assert!(!failure("SELECT nonsense").await.is_damage());
    let error = failure("SELECT max(x) FROM a").await;
    assert!(error.is_damage());
    assert!(matches!(database.explain(error), StoreError::Unsound(named, _) if named == path));
    let backed_up = backup(&path, &dir.path().join("out")).await;
    assert!(matches!(backed_up, Err(StoreError::Unsound(named, _)) if named == path));
}

/// Returns the main file and the log of a database with one row, as a crash leaves them.
async fn crashed() -> (Vec<u8>, Vec<u8>) {
    let (_dir, path, database) = opened().await;
    add(&database, "only in the log").await.unwrap();
    (
        fs::read(&path).unwrap(),
        fs::read(with_suffix(&path, "-wal")).unwrap(),
    )
}

#[tokio::test]
async fn the_log_of_a_crash_is_replayed_into_its_own_database_and_into_no_other() {
    let (main, log) = crashed().await;
    let dir = tempfile::tempdir().unwrap();
    let lay_out = |name: &str, main: Option<&[u8]>| {
        let path = dir.path().join(name);
        fs::write(with_suffix(&path, "-wal"), &log).unwrap();
        if let Some(main) = main {
            fs::write(&path, main).unwrap();
        }
        path
    };
    let whole = lay_out("whole", Some(&main));
    let database = Database::open(&whole, VERSION_1, OURS).await.unwrap();
    assert_eq!(count(&database).await, 1);

    let emptied = lay_out("emptied", Some(b""));
    assert!(Database::open(&emptied, VERSION_1, OURS).await.is_err());
    assert!(fs::read(with_suffix(&emptied, "-wal")).unwrap() == log);

    let lost = lay_out("lost", None);
    Database::create(&lost, VERSION_1).await.unwrap();
    let database = Database::open(&lost, VERSION_1, THEIRS).await.unwrap();
    assert_eq!(count(&database).await, 0);
}

#[tokio::test]
async fn a_database_that_cannot_be_finished_leaves_no_file() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let broken = Schema {
        migrations: &["CREATE TABLE a (x TEXT)", "NOT SQL"],
        ..VERSION_1
    };
    assert!(Database::create(&path, broken).await.is_err());
    assert!(contents(dir.path()).is_empty());

    Database::create(&path, VERSION_1).await.unwrap();
    assert_eq!(contents(dir.path()).len(), 1);
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[tokio::test]
async fn creating_keeps_a_sound_database_and_follows_a_link() {
    let dir = tempfile::tempdir().unwrap();
    let link = dir.path().join("link");
    symlink("target", &link).unwrap();
    Database::create(&link, VERSION_1).await.unwrap();
    let database = Database::open(&link, VERSION_1, OURS).await.unwrap();
    add(&database, "kept").await.unwrap();
    database.check().await.unwrap();
    database.close().await;
    drop(database);

    let target = dir.path().join("target");
    Database::create(&target, VERSION_1).await.unwrap();
    assert_eq!(count(&Database::visit(&target).await.unwrap()).await, 1);
}

#[tokio::test]
async fn a_backup_replaces_an_empty_or_damaged_file_which_is_kept() {
    let (dir, source, database) = opened().await;
    add(&database, "saved").await.unwrap();
    let copy = dir.path().join("copy");
    backup(&source, &copy).await.unwrap();
    for (name, bytes) in [("empty", &b""[..]), ("garbage", &[7; 5_000])] {
        let path = dir.path().join(name);
        fs::write(&path, bytes).unwrap();
        let restored = Restored::read(&copy, &path, VERSION_1, OURS).await.unwrap();
        let aside = restored.install().await.unwrap().unwrap();
        assert_eq!(fs::read(aside).unwrap(), bytes);
        let database = Database::open(&path, VERSION_1, OURS).await.unwrap();
        assert_eq!(count(&database).await, 1);
    }
}

#[tokio::test]
async fn a_path_that_cannot_be_opened_is_named_with_the_reason() {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("folder")).unwrap();
    fs::write(dir.path().join("file"), "").unwrap();
    symlink("unmounted/db", dir.path().join("link")).unwrap();
    for (name, reason) in [
        ("folder", "this is a folder"),
        ("absent/db", "its folder does not exist"),
        ("file/db", "its folder does not exist"),
        ("link", "this link leads to no file"),
    ] {
        let path = dir.path().join(name);
        let error = Database::open(&path, VERSION_1, OURS).await.unwrap_err();
        let start = format!("{}: {reason}", path.display());
        assert!(error.to_string().starts_with(&start), "{error}");
        assert!(!error.is_damage());
        assert!(Database::create(&path, VERSION_1).await.is_err());
    }
}

#[tokio::test]
async fn a_connection_string_that_is_given_as_a_path_is_not_repeated() {
    for path in [
        "postgres://hub:hunter2@db/bonds",
        "host=db password=hunter2",
    ] {
        let opened = Database::open(Path::new(path), VERSION_1, OURS).await;
        assert!(!opened.unwrap_err().to_string().contains("hunter2"));
    }
}
