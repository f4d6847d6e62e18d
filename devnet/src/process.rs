//! One daemon as a child process.

use std::fs::OpenOptions;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use covenant_config::FileError;
use rustix::process::{Pid, Signal, kill_process};
use serde::Serialize;
use tokio::process::{Child, ChildStdin, Command};

use crate::DevnetError;

const GRACE: Duration = Duration::from_secs(5);

/// Which daemon a process is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// `covenant signer run`.
    Signer,
    /// `covenant coordinator run`.
    Coordinator,
    /// `covenant validator run`.
    Validator,
    /// `covenant finality run`.
    Finality,
    /// `covenant watchtower run`.
    Watchtower,
}

impl Role {
    fn command(self) -> &'static str {
        match self {
            Self::Signer => "signer",
            Self::Coordinator => "coordinator",
            Self::Validator => "validator",
            Self::Finality => "finality",
            Self::Watchtower => "watchtower",
        }
    }
}

/// A process as `devnet.json` lists it.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ProcessInfo {
    /// The member's name, or that of the process's folder.
    pub name: String,
    /// Which daemon.
    pub role: Role,
    /// Its process id.
    pub pid: u32,
    /// Its config.
    pub config: PathBuf,
    /// Its standard error.
    pub log: PathBuf,
}

impl ProcessInfo {
    /// Describes a process that has no id yet.
    pub(crate) fn not_started(name: &str, role: Role, config: PathBuf) -> Self {
        Self {
            name: name.to_owned(),
            role,
            pid: 0,
            log: config.with_extension("log"),
            config,
        }
    }
}

pub(crate) struct Process {
    pub(crate) info: ProcessInfo,
    child: Child,
    /// The child stops when this closes, so it does not outlive even a devnet that is killed.
    _lifeline: Option<ChildStdin>,
}

impl Process {
    pub(crate) fn spawn(
        program: &Path,
        name: &str,
        role: Role,
        config: &Path,
    ) -> Result<Self, DevnetError> {
        let log = config.with_extension("log");
        let file = OpenOptions::new()
            .append(true)
            .create(true)
            .open(&log)
            .map_err(FileError::io(&log))?;
        let mut command = Command::new(program);
        command.args([role.command(), "run", "--until-stdin-closes", "--config"]);
        command
            .arg(config)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(file);
        // The config names the node; and Ctrl-C is the devnet's to handle, so the child has its own
        // group.
        command
            .env_remove("COVENANT_BITCOIN_RPC")
            .env_remove("COVENANT_BITCOIN_COOKIE")
            .process_group(0)
            .kill_on_drop(true);
        let mut child = command
            .spawn()
            .map_err(|error| DevnetError::System("start a process", error))?;
        let info = ProcessInfo {
            name: name.to_owned(),
            role,
            pid: child.id().unwrap_or(0),
            config: config.to_owned(),
            log,
        };
        Ok(Self {
            info,
            _lifeline: child.stdin.take(),
            child,
        })
    }

    /// If the process has ended, an error with its last words. This also reaps it.
    pub(crate) fn check(&mut self) -> Result<(), DevnetError> {
        let Ok(Some(status)) = self.child.try_wait() else {
            return Ok(());
        };
        let log = std::fs::read_to_string(&self.info.log).unwrap_or_default();
        Err(DevnetError::Stopped(
            self.info.name.clone(),
            format!("{status}; {}", log.lines().last().unwrap_or("")),
        ))
    }

    pub(crate) fn signal(&self, signal: Signal) {
        // `id` is `None` once the child is reaped, so no stranger that inherits its pid is hit.
        if let Some(pid) = self
            .child
            .id()
            .and_then(|pid| Pid::from_raw(pid.cast_signed()))
        {
            _ = kill_process(pid, signal);
        }
    }

    /// Waits for the end, and forces it after a few seconds.
    pub(crate) async fn reap(&mut self) {
        if tokio::time::timeout(GRACE, self.child.wait())
            .await
            .is_err()
        {
            _ = self.child.kill().await;
        }
    }
}
