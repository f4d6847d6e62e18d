//! The index's file: opening it, noticing that it has gone, and putting a new one in the place of
//! a damaged one.

use std::fs;
use std::path::{Path, PathBuf};

use covenant_protocol::Height;
use covenant_store::{Database, Lock, StoreError, Unfinished, set_aside};

use super::salvage::{Salvage, salvage};
use super::{Fault, Goal, Index, Mark, Posts, Rebuild, SCHEMA, notes, posts};

/// What SQLite adds to a database's name for each of its files.
const SUFFIXES: [&str; 4] = ["", "-wal", "-shm", "-journal"];

/// A damaged file is kept under its name, this label and the time.
const DAMAGED: &str = "damaged";
const MAX_DAMAGED_COPIES: usize = 3;

pub(super) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// The file itself, if `path` is a link. An operator may keep the index on another disk.
fn target_of(path: &Path) -> PathBuf {
    if path.is_symlink()
        && let Ok(target) = path.canonicalize()
    {
        return target;
    }
    path.to_owned()
}

/// Where a new index waits until the damaged one has been moved away.
fn staged_beside(path: &Path) -> PathBuf {
    with_suffix(path, ".rebuilt")
}

impl Index {
    /// Opens or makes the database, and returns its posts. Blocks read for another scope are
    /// deleted.
    pub(crate) async fn connect(&mut self) -> Result<Posts, StoreError> {
        self.database = Some(match &self.path {
            Some(path) => open_or_create(path, &self.owner).await?,
            None => Database::in_memory(SCHEMA).await?,
        });
        self.watch(self.adopt_scope()).await?;
        self.watch(self.stored_posts()).await
    }

    async fn adopt_scope(&self) -> Result<(), StoreError> {
        let database = self.database()?;
        let stored: Option<Vec<u8>> =
            sqlx::query_scalar("SELECT CAST(description AS BLOB) FROM scope")
                .fetch_optional(database.pool())
                .await?;
        if stored.as_deref() == Some(self.scope.as_bytes()) {
            return Ok(());
        }
        self.give_back(Height(0)).await?;
        let mut tx = database.write().await?;
        sqlx::query("DELETE FROM scope; INSERT INTO scope VALUES (?)")
            .bind(&self.scope)
            .execute(&mut *tx)
            .await?;
        Ok(tx.commit().await?)
    }

    async fn stored_posts(&self) -> Result<Posts, StoreError> {
        posts::read_all(self.database()?.pool()).await
    }

    /// Makes the file hold the posts that this process has, and no others.
    pub(crate) async fn store_posts(&self) -> Result<(), StoreError> {
        let posts = self.posts().clone();
        self.watch(async { replace_posts(self.database()?, &posts).await })
            .await
    }

    /// Fails if the index cannot be written. If waiting cannot mend that, it also sets the fault.
    pub(crate) async fn check(&self) -> Result<(), StoreError> {
        if self.path.is_none() {
            return Ok(());
        }
        let checked = self.watch(async { self.database()?.check().await }).await;
        if checked.as_ref().is_err_and(StoreError::is_file_lost) {
            self.set_fault(Some(Fault::Moved));
        }
        checked
    }

    /// Closes the database, which leaves it complete in one file.
    pub(crate) async fn close(&mut self) {
        let Some(database) = &self.database else {
            return;
        };
        // SQLite leaves the log of a file that has lost its name, and would replay that log into
        // whatever file has the name next.
        if matches!(self.fault(), Some(Fault::Moved)) {
            let emptying = sqlx::query("PRAGMA wal_checkpoint(TRUNCATE)");
            _ = emptying.execute(database.pool()).await;
        }
        database.close().await;
        self.database = None;
    }

    /// Sets the closed, damaged file aside, and puts an index without blocks in its place.
    ///
    /// A process that had the index open passes what it `knows`: the posts, and the block that it
    /// has reached. Otherwise those are read from the damaged file as far as they can be.
    pub(crate) async fn replace(
        &self,
        cause: &str,
        knows: Option<(Posts, Option<Mark>)>,
        can_post: bool,
    ) -> Result<(), StoreError> {
        let Some(path) = &self.path else {
            return Ok(());
        };
        let file = target_of(path);
        let lock = Lock::take(path)?;
        let mut saved = salvage(&file, &self.owner).await?;
        if let Some((posts, reached)) = knows {
            saved = Salvage {
                posts,
                has_every_post: true,
                reached,
            };
        }
        let rebuild = Rebuild {
            cause: cause.to_owned(),
            posts_recovered: saved.posts.len(),
            may_have_lost_posts: can_post && !saved.has_every_post,
            coins_in_flight: None,
        };
        // The new file is complete before the old one moves, so a crash or a full disk loses
        // nothing that could be saved.
        self.stage(&file, &saved, &rebuild).await?;
        drop(lock);
        let copy = set_aside(&file, DAMAGED)?;
        install_staged(&file)?;

        let posts = rebuild.describe_posts();
        let copy = copy.unwrap_or_default();
        tracing::warn!(
            "the chain index cannot be used ({cause}); it is being rebuilt from the Bitcoin node{posts}; the damaged file is kept as {copy:?}, which you may delete"
        );
        remove_surplus_copies(&file, &copy);
        Ok(())
    }

    async fn stage(
        &self,
        path: &Path,
        saved: &Salvage,
        rebuild: &Rebuild,
    ) -> Result<(), StoreError> {
        let staged = staged_beside(path);
        _ = fs::remove_file(&staged);
        let file = Unfinished::new(&staged)?;
        let database = file.open(SCHEMA, self.owner.clone()).await?;
        let filling = async {
            replace_posts(&database, &saved.posts).await?;
            notes::write(database.pool(), saved.reached.map(Goal).as_ref()).await?;
            notes::write(database.pool(), Some(rebuild)).await
        };
        let filled = filling.await;
        database.close().await;
        filled?;
        file.finish()
    }
}

impl Rebuild {
    /// A clause on what became of the posts, with its leading comma. It is empty if there were none.
    pub(crate) fn describe_posts(&self) -> String {
        match (self.posts_recovered, self.may_have_lost_posts) {
            (0, false) => String::new(),
            (0, true) => ", and what was being posted, if anything, is lost".to_owned(),
            (count, false) => format!(", and every post was recovered ({count})"),
            (count, true) => format!(", and posts may be lost ({count} recovered)"),
        }
    }
}

async fn open_or_create(path: &Path, owner: &str) -> Result<Database, StoreError> {
    match Database::open(path, SCHEMA, owner).await {
        Err(StoreError::Missing(_)) => {}
        opened => return opened,
    }
    // A crash can fall between the two renames of a rebuild.
    install_staged(path)?;
    Database::create(path, SCHEMA).await?;
    Database::open(path, SCHEMA, owner).await
}

/// Gives a staged index the name `path`, unless a file has that name.
fn install_staged(path: &Path) -> Result<(), StoreError> {
    let staged = staged_beside(path);
    if !staged.exists() {
        return Ok(());
    }
    let _lock = Lock::take(path)?;
    let outcome = if path.symlink_metadata().is_ok() {
        fs::remove_file(&staged)
    } else {
        for suffix in SUFFIXES {
            _ = fs::remove_file(with_suffix(path, suffix));
        }
        fs::rename(&staged, path)
    };
    outcome.map_err(|error| StoreError::Open(path.to_owned(), error.into()))
}

async fn replace_posts(database: &Database, posts: &Posts) -> Result<(), StoreError> {
    let mut tx = database.write().await?;
    sqlx::query("DELETE FROM posts").execute(&mut *tx).await?;
    for (id, post) in posts {
        posts::write(&mut *tx, id, post).await?;
    }
    Ok(tx.commit().await?)
}

/// Deletes damaged copies of `path` until few are left, among them the `latest`.
///
/// The first copy always stays. If the config named the wrong file as the index, that is the one.
fn remove_surplus_copies(path: &Path, latest: &Path) {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let prefix = format!("{name}.{DAMAGED}-");
    let Ok(entries) = Path::new(".").join(path).with_file_name("").read_dir() else {
        return;
    };
    let mut others = Vec::new();
    for entry in entries.flatten() {
        let name = entry.file_name();
        let time = name.to_str().and_then(|name| name.strip_prefix(&prefix));
        if let Some(Ok(time)) = time.map(str::parse::<u64>)
            && Some(name.as_os_str()) != latest.file_name()
        {
            others.push((time, entry.path()));
        }
    }
    others.sort();
    let surplus = (others.len() + 1).saturating_sub(MAX_DAMAGED_COPIES);
    for (_, copy) in others.iter().skip(1).take(surplus) {
        for suffix in SUFFIXES {
            _ = fs::remove_file(with_suffix(copy, suffix));
        }
    }
}
