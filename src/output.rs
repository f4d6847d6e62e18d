//! Standard output, standard error and the exit status.

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use covenant_protocol::{Refusal, printable};
use covenant_staker::StakerError;
use serde_json::{Value, json};

/// A wrong call that the parser could not see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(pub(crate) String);

/// A command's result, for programs and for people.
#[derive(Default)]
pub(crate) struct Reply {
    pub(crate) json: Value,
    pub(crate) text: String,
}

impl Reply {
    pub(crate) fn new(json: impl serde::Serialize, text: impl Into<String>) -> Self {
        Self {
            json: json!(json),
            text: text.into(),
        }
    }

    /// Adds the fields and the lines of `other`.
    pub(crate) fn and(mut self, other: Self) -> Self {
        if let (Value::Object(ours), Value::Object(theirs)) = (&mut self.json, other.json) {
            ours.extend(theirs);
        }
        self.text = format!("{}\n\n{}", self.text.trim_end(), other.text);
        self
    }
}

/// Rows as columns, each as wide as its widest cell.
pub(crate) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<_> = (0..N).map(width).collect();
    let line = |row: &[String; N]| {
        row.iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect::<String>()
    };
    rows.iter()
        .map(|row| line(row).trim_end().to_owned() + "\n")
        .collect()
}

/// Labelled values, one to a line.
pub(crate) fn facts<'a>(rows: impl IntoIterator<Item = (&'a str, String)>) -> String {
    table(
        rows.into_iter()
            .map(|(label, value)| [label.to_owned(), value]),
    )
}

pub(crate) fn shown(path: &std::path::Path) -> String {
    printable(&path.to_string_lossy())
}

/// A line for the person, on standard error. A closed stream is no reason to fail.
pub(crate) fn note(line: impl std::fmt::Display) {
    _ = writeln!(std::io::stderr(), "{line}");
}

/// Asks on standard error, and takes only "y" or "yes" for consent.
pub(crate) fn confirm(question: &str) -> bool {
    _ = write!(std::io::stderr(), "{question} [y/N] ");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer).is_ok()
        && ["y", "yes"].contains(&answer.trim().to_lowercase().as_str())
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum LogFormat {
    /// For people
    Text,
    /// One object to a line
    Json,
}

pub(crate) fn start_logging(verbose: bool, format: LogFormat) {
    use tracing_subscriber::prelude::*;
    let colour = std::io::stderr().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let level = if verbose {
        tracing::Level::DEBUG
    } else {
        tracing::Level::INFO
    };
    let ours = tracing_subscriber::filter::Targets::new().with_target("covenant", level);
    let lines = || {
        tracing_subscriber::fmt::layer()
            .with_writer(std::io::stderr)
            .with_target(false)
            .log_internal_errors(false)
    };
    let lines = match format {
        LogFormat::Text => lines().with_ansi(colour).boxed(),
        LogFormat::Json => lines().json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(ours).init();
}

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    /// Prints a reply. One with nothing in it prints nothing.
    pub(crate) fn print(self, reply: &Reply) -> std::io::Result<()> {
        match reply {
            Reply { json, .. } if self.json && !json.is_null() => {
                writeln!(std::io::stdout(), "{json:#}")
            }
            Reply { text, .. } if !self.json && !text.is_empty() => {
                writeln!(std::io::stdout(), "{}", text.trim_end())
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn succeed(self, reply: &Reply) -> ExitCode {
        match self.print(reply) {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
                note(format_args!(
                    "error: cannot write to standard output: {error}"
                ));
                ExitCode::FAILURE
            }
            _ => ExitCode::SUCCESS,
        }
    }

    pub(crate) fn fail(self, error: &anyhow::Error) -> ExitCode {
        note(format_args!("error: {error:#}"));
        let mut body = json!({"error": {"tag": tag(error), "message": format!("{error:#}")}});
        if let Some(StakerError::Pending(status)) = error.downcast_ref() {
            body["status"] = json!(status);
        }
        _ = self.print(&Reply::new(body, ""));
        ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
    }

    pub(crate) fn fail_to_parse(self, error: &clap::Error) -> ExitCode {
        _ = error.print();
        if !error.use_stderr() {
            return ExitCode::SUCCESS;
        }
        _ = self.print(&Reply::new(
            json!({"error": {"tag": "usage", "message": error.to_string().trim_end()}}),
            "",
        ));
        ExitCode::from(2)
    }
}

/// A refusal's own tag, or else the kind of failure.
fn tag(error: &anyhow::Error) -> &'static str {
    let from_gadget = match error.downcast_ref() {
        Some(covenant_gadget::GadgetError::Refused(refusal)) => Some(refusal),
        _ => None,
    };
    match (
        error.downcast_ref::<Refusal>().or(from_gadget),
        error.downcast_ref(),
    ) {
        (Some(refusal), _) | (_, Some(StakerError::Refused(refusal))) => refusal.tag.as_str(),
        (_, Some(StakerError::Pending(_))) => "pending",
        (_, Some(StakerError::TooEarly { .. })) => "too-early",
        _ if error.is::<Usage>() => "usage",
        _ => "failed",
    }
}

/// A status's last lines.
pub(crate) fn problem_rows(
    problems: impl IntoIterator<Item = String>,
) -> impl Iterator<Item = (&'static str, String)> {
    problems
        .into_iter()
        .map(|problem| ("Problem", printable(&problem)))
}

/// Problems by duty, as sentences.
pub(crate) fn by_duty(
    problems: &std::collections::BTreeMap<String, String>,
) -> impl Iterator<Item = String> {
    problems
        .iter()
        .map(|(duty, problem)| format!("{duty}: {problem}"))
}
