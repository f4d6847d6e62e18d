//! What the tests stand on.

mod bitcoin;
mod daemons;
mod gadget;
mod net;
mod periods;
mod puppets;
mod relay;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use serde_json::Value;
use tokio::process::Command;

pub(crate) use self::bitcoin::Bitcoin;
pub(crate) use self::daemons::{EVERY_ROLE, get};
pub(crate) use self::gadget::{ending, final_block};
pub(crate) use self::net::{Net, VALIDATOR, key, members};
pub(crate) use self::periods::{PERIOD, Periods, standing, stop_of};
pub(crate) use self::puppets::{PuppetCoordinator, PuppetSigner, entropy};
pub(crate) use self::relay::Relay;

pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_covenant");

/// Waits until the expression holds, and fails after a minute and a half.
macro_rules! until {
    ($holds:expr) => {{
        let deadline = std::time::Instant::now() + std::time::Duration::from_secs(90);
        loop {
            if $holds {
                break;
            }
            assert!(
                std::time::Instant::now() < deadline,
                "never held: {}",
                stringify!($holds)
            );
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    }};
}

pub(crate) use until;

/// Straight to the stream, since the harness hides `eprintln!` in a test that passes.
pub(crate) fn tell(line: &str) {
    std::io::stderr()
        .write_all(format!("{line}\n").as_bytes())
        .unwrap();
}

pub(crate) fn on_path(program: &str) -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("PATH")?)
        .map(|dir| dir.join(program))
        .find(|path| path.is_file())
}

/// `covenant` with the words of `line`, in `dir`, and with none of the caller's settings.
pub(crate) fn covenant(dir: &Path, line: &str) -> Command {
    let mut command = Command::new(PROGRAM);
    command
        .args(line.split_whitespace())
        .current_dir(dir)
        .env_clear()
        .env("COVENANT_CACHE_DIR", dir.join("cache"));
    command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true);
    command
}

pub(crate) fn signal(pid: u32, signal: rustix::process::Signal) {
    rustix::process::kill_process(
        rustix::process::Pid::from_raw(pid.cast_signed()).unwrap(),
        signal,
    )
    .unwrap();
}

/// A command that has ended.
#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) code: Option<i32>,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Ran {
    pub(crate) async fn from(child: tokio::process::Child) -> Self {
        let output = tokio::time::timeout(Duration::from_secs(240), child.wait_with_output())
            .await
            .unwrap()
            .unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            code: output.status.code(),
            out: text(output.stdout),
            err: text(output.stderr),
        }
    }

    pub(crate) async fn of(command: &mut Command) -> Self {
        Self::from(command.spawn().unwrap()).await
    }

    #[track_caller]
    pub(crate) fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self
    }

    #[track_caller]
    pub(crate) fn json(self) -> Value {
        serde_json::from_str(&self.ok().out).unwrap()
    }

    #[track_caller]
    pub(crate) fn fails(self, code: i32, cause: &str) -> Self {
        assert!(
            self.code == Some(code) && self.err.contains(cause),
            "expected {code} and {cause:?}: {self:#?}"
        );
        self
    }
}
