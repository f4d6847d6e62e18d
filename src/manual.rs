//! Shell completions and man pages, made from the command line's own definition.

use std::path::Path;

use clap::CommandFactory;
use covenant_config::FileError;
use serde_json::json;

use crate::cli::Cli;
use crate::output::{Reply, shown};

pub(crate) fn completions(shell: clap_complete::Shell) -> Reply {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "covenant", &mut script);
    let script = String::from_utf8_lossy(&script);
    Reply::new(&script, &*script)
}

pub(crate) fn pages(dir: &Path) -> anyhow::Result<Reply> {
    std::fs::create_dir_all(dir)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), dir))
        .map_err(FileError::io(dir))?;
    Ok(Reply::new(
        json!({"dir": dir.to_string_lossy()}),
        format!("Wrote the man pages to {}.", shown(dir)),
    ))
}
