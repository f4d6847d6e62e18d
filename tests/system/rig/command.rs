//! Running the `covenant` binary, and checking how it ended.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use super::until;

pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_covenant");

const COMMAND_TIMEOUT: Duration = Duration::from_secs(240);

/// Prepares `covenant` with the words of `line`, in `dir`, and with none of the caller's
/// environment.
pub(crate) fn covenant(dir: &Path, line: &str) -> Command {
    let mut command = Command::new(PROGRAM);
    command
        .args(line.split_whitespace())
        .current_dir(dir)
        .env_clear()
        .env("COVENANT_CACHE_DIR", dir.join("cache"))
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true);
    command
}

/// Runs [`covenant`] to its end.
pub(crate) async fn run_in(dir: &Path, line: &str) -> Ran {
    Ran::of(&mut covenant(dir, line)).await
}

pub(crate) fn signal(pid: u32, signal: Signal) {
    let pid = Pid::from_raw(pid.cast_signed()).unwrap();
    kill_process(pid, signal).unwrap();
}

/// Returns the URL that a running `audit --serve` announces.
pub(crate) async fn read_serving_url(auditor: &mut Child) -> String {
    let mut lines = BufReader::new(auditor.stdout.as_mut().unwrap()).lines();
    let line = lines.next_line().await.unwrap().unwrap();
    line.strip_prefix("Serving ").unwrap().to_owned()
}

/// Waits until `covenant devnet --dir <dir>` is up, and returns its `devnet.json`.
pub(crate) async fn read_devnet_manifest(dir: &Path) -> Value {
    let path = dir.join("devnet.json");
    until!(path.exists());
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

/// A command that has ended.
#[derive(Debug)]
pub(crate) struct Ran {
    /// The exit code, or `None` if a signal ended the command.
    pub(crate) code: Option<i32>,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Ran {
    /// Waits for a running command to end.
    pub(crate) async fn from(child: Child) -> Self {
        let output = tokio::time::timeout(COMMAND_TIMEOUT, child.wait_with_output())
            .await
            .expect("the command ends in time")
            .unwrap();
        Self {
            code: output.status.code(),
            out: String::from_utf8(output.stdout).unwrap(),
            err: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// Starts a command, and waits for it to end.
    pub(crate) async fn of(command: &mut Command) -> Self {
        Self::from(command.spawn().unwrap()).await
    }

    /// Asserts that the command succeeded.
    #[track_caller]
    pub(crate) fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self
    }

    /// Asserts that the command succeeded, and printed `text` on its standard output.
    #[track_caller]
    pub(crate) fn prints(self, text: &str) -> Self {
        assert!(self.out.contains(text), "expected {text:?}: {self:#?}");
        self.ok()
    }

    /// Asserts that the command succeeded, and printed `text` on its standard error.
    #[track_caller]
    pub(crate) fn notes(self, text: &str) -> Self {
        assert!(self.err.contains(text), "expected {text:?}: {self:#?}");
        self.ok()
    }

    /// Asserts that the command succeeded, and parses its output.
    #[track_caller]
    pub(crate) fn json(self) -> Value {
        serde_json::from_str(&self.ok().out).unwrap()
    }

    /// Asserts that the command exited with `code`, and named `cause` on its standard error.
    #[track_caller]
    pub(crate) fn fails(self, code: i32, cause: &str) -> Self {
        assert!(
            self.code == Some(code) && self.err.contains(cause),
            "expected {code} and {cause:?}: {self:#?}"
        );
        self
    }
}
