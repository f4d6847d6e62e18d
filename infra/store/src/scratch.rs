//! A PostgreSQL server of one test's own, on loopback.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

/// The server refuses to run as root.
const NOBODY: u32 = 65_534;

/// A running server, which ends when this is dropped.
pub struct Postgres {
    programs: PathBuf,
    dir: TempDir,
    port: u16,
}

fn programs() -> Option<PathBuf> {
    let debian = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut folders =
        std::env::split_paths(&path).chain(debian.map(|version| version.path().join("bin")));
    folders.find(|folder| folder.join("initdb").is_file())
}

impl Postgres {
    /// `None`, and a line that says so, if PostgreSQL is not installed.
    pub fn start() -> Option<Self> {
        let Some(programs) = programs() else {
            _ = writeln!(
                std::io::stderr(),
                "PostgreSQL was not tried: initdb is not installed"
            );
            return None;
        };
        let dir = TempDir::new().expect("a temporary folder");
        if dir.path().metadata().is_ok_and(|made| made.uid() == 0) {
            std::os::unix::fs::chown(dir.path(), Some(NOBODY), Some(NOBODY))
                .expect("root can give a folder away");
        }
        // Below the ports that the system hands out, so that it is still free after a restart.
        let first = u16::try_from(std::process::id() % 4_000).unwrap_or(0) + 5_500;
        let mut server = Self {
            programs,
            dir,
            port: first,
        };
        assert!(server.run(
            "initdb",
            &[
                "--no-sync",
                "--auth=trust",
                "--username=covenant",
                "--locale=C"
            ]
        ));
        while !server.control("start") {
            server.port += 1;
            assert!(server.port < first + 50, "PostgreSQL does not start");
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
            .stdout(Stdio::null());
        command
            .stderr(Stdio::null())
            .status()
            .is_ok_and(|status| status.success())
    }

    /// `start`; or `stop`, which is a crash. Says whether that worked.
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

    /// The URL of its one database.
    pub fn url(&self) -> String {
        format!("postgres://covenant@127.0.0.1:{}/postgres", self.port)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.control("stop");
    }
}
