//! A throwaway PostgreSQL server on loopback, for one test.

use std::fs::Permissions;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};

use tempfile::TempDir;

/// The user that the server runs as when the tests run as root, which PostgreSQL refuses.
const NOBODY: u32 = 65_534;

const MAX_PORTS_TRIED: usize = 50;

/// A running server. Dropping this stops it.
pub struct Postgres {
    programs: PathBuf,
    dir: TempDir,
    port: u16,
}

/// Finds the folder of PostgreSQL's programs. Debian does not put them on the PATH.
fn find_programs() -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut folders: Vec<_> = std::env::split_paths(&path).collect();
    if let Ok(versions) = std::fs::read_dir("/usr/lib/postgresql") {
        folders.extend(versions.flatten().map(|version| version.path().join("bin")));
    }
    // The PATH may have a link to `initdb` alone, and the other programs are beside its target.
    let initdb = folders
        .into_iter()
        .find_map(|folder| folder.join("initdb").canonicalize().ok())?;
    initdb.parent().map(Path::to_owned)
}

/// Returns a port that is still free after its server restarts: no other test of this process gets
/// it, and it is below those that the system hands out.
fn next_port() -> u16 {
    static GIVEN: AtomicU16 = AtomicU16::new(0);
    let first = u16::try_from(std::process::id() % 4_000).unwrap_or(0) + 5_500;
    first + GIVEN.fetch_add(1, Ordering::Relaxed)
}

impl Postgres {
    /// Starts a server, or returns `None` if PostgreSQL is not installed.
    pub fn start() -> Option<Self> {
        let flags = [
            "--no-sync",
            "--auth=trust",
            "--username=covenant",
            "--locale=C",
        ];
        Self::start_from("initdb", &flags)
    }

    /// Starts a read-only standby that follows this server. `control("promote")` makes it a primary.
    pub fn start_standby(&self) -> Self {
        let flags = [
            "--no-sync",
            "--checkpoint=fast",
            "--write-recovery-conf",
            "--pgdata=data",
            "--dbname",
            &self.url(),
        ];
        Self::start_from("pg_basebackup", &flags).expect("PostgreSQL is installed")
    }

    /// Starts a server on the files that `program` makes.
    fn start_from(program: &str, flags: &[&str]) -> Option<Self> {
        let programs = find_programs()?;
        let dir = TempDir::new().expect("a temporary folder");
        if dir.path().metadata().is_ok_and(|made| made.uid() == 0) {
            std::os::unix::fs::chown(dir.path(), Some(NOBODY), Some(NOBODY))
                .expect("root can give a folder away");
        }
        let mut server = Self {
            programs,
            dir,
            port: next_port(),
        };
        assert!(server.run(program, flags), "{program} failed");
        // Another process may have the port.
        for _ in 0..MAX_PORTS_TRIED {
            if server.control("start") {
                return Some(server);
            }
            server.port = next_port();
        }
        panic!("PostgreSQL does not start");
    }

    fn run(&self, program: &str, arguments: &[&str]) -> bool {
        let mut command = Command::new(self.programs.join(program));
        let dir = self.dir.path();
        if dir.metadata().is_ok_and(|made| made.uid() == NOBODY) {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
            .args(arguments)
            .current_dir(dir)
            .env("PGDATA", dir.join("data"))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .status()
            .is_ok_and(|status| status.success())
    }

    /// Runs `pg_ctl start`, or `pg_ctl stop`, which acts like a crash. Returns whether that worked.
    pub fn control(&self, action: &str) -> bool {
        let options = format!(
            "-p {} -h 127.0.0.1 -k '{}' -c shared_buffers=16MB",
            self.port,
            self.folder().display()
        );
        self.run(
            "pg_ctl",
            &[
                action,
                "--wait",
                "--mode=immediate",
                "--log=log",
                "--options",
                &options,
            ],
        )
    }

    /// Writes a private file into the server's data folder, such as its `pg_hba.conf`.
    pub fn write_file(&self, name: &str, text: &str) {
        let path = self.folder().join("data").join(name);
        let write = || {
            std::fs::write(&path, text)?;
            std::fs::set_permissions(&path, Permissions::from_mode(0o600))?;
            std::os::unix::fs::chown(&path, Some(self.folder().metadata()?.uid()), None)
        };
        write().expect("the server's folder is ours");
    }

    /// Returns the folder that holds the server's Unix socket.
    pub fn folder(&self) -> &Path {
        self.dir.path()
    }

    /// Returns the server's port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Prepares `psql`, with none of the caller's environment.
    pub fn psql(&self) -> Command {
        let mut command = Command::new(self.programs.join("psql"));
        command.env_clear().env("HOME", self.folder());
        command.args([
            "--no-password",
            "--no-psqlrc",
            "--tuples-only",
            "--no-align",
        ]);
        command
    }

    /// Returns the URL of the server's one database.
    pub fn url(&self) -> String {
        format!("postgres://covenant@127.0.0.1:{}/postgres", self.port)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.control("stop");
    }
}
