//! A throwaway PostgreSQL server on loopback, for one test.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

/// The user that the server runs as when the tests run as root, which PostgreSQL refuses.
const NOBODY: u32 = 65_534;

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
    folders
        .into_iter()
        .find(|folder| folder.join("initdb").is_file())
}

impl Postgres {
    /// Starts a server, or returns `None` if PostgreSQL is not installed.
    pub fn start() -> Option<Self> {
        let programs = find_programs()?;
        let dir = TempDir::new().expect("a temporary folder");
        if dir.path().metadata().is_ok_and(|made| made.uid() == 0) {
            std::os::unix::fs::chown(dir.path(), Some(NOBODY), Some(NOBODY))
                .expect("root can give a folder away");
        }
        // The port is below those that the system hands out, so that it is still free after a
        // restart.
        let first_port = u16::try_from(std::process::id() % 4_000).unwrap_or(0) + 5_500;
        let mut server = Self {
            programs,
            dir,
            port: first_port,
        };
        let flags = [
            "--no-sync",
            "--auth=trust",
            "--username=covenant",
            "--locale=C",
        ];
        assert!(server.run("initdb", &flags), "initdb failed");
        // Another test of this process may have taken the port.
        while !server.control("start") {
            server.port += 1;
            assert!(server.port < first_port + 50, "PostgreSQL does not start");
        }
        Some(server)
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
        let options = format!("-p {} -h 127.0.0.1 -k '' -c shared_buffers=16MB", self.port);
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
