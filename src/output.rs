//! Standard output, standard error and the exit status.

use std::io::Write;
use std::process::ExitCode;

use covenant_gadget::GadgetError;
use covenant_protocol::api::BondStatus;
use covenant_protocol::{Refusal, printable};
use covenant_staker::StakerError;
use covenant_staker::workflow::{StillPending, WorkflowError};
use serde_json::{Value, json};

use crate::{arguments, escape, warnings};

/// A wrong call that the parser could not see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(pub(crate) String);

/// A failure with advice on lines of its own. Any other error is printed on one line.
#[derive(Debug, thiserror::Error)]
#[error("{}\n{advice}", escape::line(cause))]
pub(crate) struct Advised {
    pub(crate) cause: String,
    pub(crate) advice: String,
}

/// What else a person must know after a failure. As an error's outermost context, it is printed
/// last.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Afterword(pub(crate) String);

/// A command's result, for programs and for people.
#[derive(Default)]
pub(crate) struct Reply {
    pub(crate) json: Value,
    pub(crate) text: String,
    /// Whether the command exits with 1, although it has a result to print.
    pub(crate) has_failed: bool,
}

impl Reply {
    pub(crate) fn new(json: impl serde::Serialize, text: impl Into<String>) -> Self {
        Self {
            json: json!(json),
            text: text.into(),
            has_failed: false,
        }
    }

    /// Adds the fields and the lines of `other`.
    pub(crate) fn and(mut self, other: Self) -> Self {
        if let Value::Object(ours) = &mut self.json
            && let Value::Object(theirs) = other.json
        {
            ours.extend(theirs);
        }
        self.text = format!("{}\n\n{}", self.text.trim_end(), other.text);
        self
    }
}

/// Lays out rows in columns, each as wide as its widest cell.
pub(crate) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let escaped = |row: [String; N]| row.map(|cell| escape::line(&cell));
    let rows: Vec<_> = rows.into_iter().map(escaped).collect();
    let mut widths = [0; N];
    for row in &rows {
        for (cell, width) in row.iter().zip(&mut widths) {
            *width = cell.chars().count().max(*width);
        }
    }
    let mut text = String::new();
    for row in &rows {
        let mut line = String::new();
        for (cell, width) in row.iter().zip(widths) {
            line += &format!("{cell:width$}  ");
        }
        text += line.trim_end();
        text.push('\n');
    }
    text
}

/// Lays out labelled values, one to a line.
pub(crate) fn facts<'a>(rows: impl IntoIterator<Item = (&'a str, String)>) -> String {
    table(
        rows.into_iter()
            .map(|(label, value)| [label.to_owned(), value]),
    )
}

/// A path as it is safe to print on a terminal.
pub(crate) fn shown(path: &std::path::Path) -> String {
    printable(&path.to_string_lossy())
}

/// Prints a line for the person, on standard error. A closed stream is no reason to fail.
pub(crate) fn note(line: impl std::fmt::Display) {
    _ = writeln!(std::io::stderr(), "{}", escape::lines(&line.to_string()));
}

/// Asks on standard error, and takes only "y" or "yes" for consent.
pub(crate) fn confirm(question: &str) -> bool {
    _ = write!(std::io::stderr(), "{} [y/N] ", escape::lines(question));
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer).is_ok()
        && ["y", "yes"].contains(&answer.trim().to_lowercase().as_str())
}

/// Standard output, in the form that the caller asked for.
#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    /// Prints a reply. One with nothing in it prints nothing.
    pub(crate) fn print(self, reply: &Reply) -> std::io::Result<()> {
        if self.json && !reply.json.is_null() {
            let mut json = reply.json.clone();
            warnings::add_to(&mut json);
            let json = escape::json(&format!("{json:#}"));
            writeln!(std::io::stdout(), "{json}")?;
        } else if !self.json && !reply.text.is_empty() {
            let text = escape::lines(reply.text.trim_end());
            writeln!(std::io::stdout(), "{text}")?;
        }
        Ok(())
    }

    /// Prints a command's result. A reader that has gone away, as `head` does, is no failure.
    pub(crate) fn succeed(self, reply: &Reply) -> ExitCode {
        match self.print(reply) {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
                note(format_args!(
                    "error: cannot write to standard output: {error}"
                ));
                ExitCode::FAILURE
            }
            _ if reply.has_failed => ExitCode::FAILURE,
            _ => ExitCode::SUCCESS,
        }
    }

    /// Prints an error, and returns 2 for a wrong call and 1 for any other.
    pub(crate) fn fail(self, error: &anyhow::Error) -> ExitCode {
        let message = describe(error);
        note(format_args!("error: {message}"));
        let mut body = json!({"error": {"tag": tag(error), "message": message}});
        if let Some(status) = pending_status(error) {
            body["status"] = json!(status);
        }
        _ = self.print(&Reply::new(body, ""));
        ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
    }

    /// Prints what the parser has to say. It reports `--help` and `--version` as errors too, and
    /// those succeed.
    pub(crate) fn fail_to_parse(self, error: &clap::Error) -> ExitCode {
        if !error.use_stderr() {
            _ = error.print();
            return ExitCode::SUCCESS;
        }
        let original = error.to_string();
        let message = escape::lines(&arguments::hide_secrets(&original));
        if message == original {
            // This keeps the colours.
            _ = error.print();
        } else {
            note(message.trim_end());
        }
        _ = self.print(&Reply::new(
            json!({"error": {"tag": "usage", "message": message.trim_end()}}),
            "",
        ));
        ExitCode::from(2)
    }
}

/// An error and its causes, as they are safe to print.
pub(crate) fn describe(error: &anyhow::Error) -> String {
    let mut message = format!("{error:#}");
    if let Some(Afterword(words)) = error.downcast_ref() {
        let causes: Vec<_> = error.chain().skip(1).map(ToString::to_string).collect();
        let separator = if error.is::<Advised>() { "\n" } else { ". " };
        let causes = causes.join(": ");
        message = format!("{}{separator}{words}", causes.trim_end_matches(['.', '\n']));
    }
    let message = arguments::hide_secrets(&message);
    if error.is::<Advised>() {
        escape::lines(&message)
    } else {
        escape::line(&message)
    }
}

/// The refusal that `error` is or wraps.
fn refusal(error: &anyhow::Error) -> Option<&Refusal> {
    if let Some(GadgetError::Refused(refusal)) = error.downcast_ref() {
        return Some(refusal);
    }
    if let Some(StakerError::Refused(refusal)) = error.downcast_ref() {
        return Some(refusal);
    }
    error.downcast_ref()
}

/// The status of the request that `error` has given up waiting for.
fn pending_status(error: &anyhow::Error) -> Option<&BondStatus> {
    if let Some(StakerError::Pending(status)) = error.downcast_ref() {
        return Some(status);
    }
    error.downcast_ref().map(StillPending::status)
}

/// The `tag` of an error in JSON: a refusal's own, or else the kind of failure.
fn tag(error: &anyhow::Error) -> &'static str {
    if let Some(refusal) = refusal(error) {
        return refusal.tag.as_str();
    }
    match error.downcast_ref() {
        _ if pending_status(error).is_some() => "pending",
        _ if matches!(error.downcast_ref(), Some(WorkflowError::PackageInUse(_))) => "pending",
        Some(StakerError::TooEarly { .. }) => "too-early",
        _ if error.is::<Usage>() => "usage",
        _ => "failed",
    }
}

/// The last rows of a status, one for each problem.
pub(crate) fn problem_rows(
    problems: impl IntoIterator<Item = String>,
) -> impl Iterator<Item = (&'static str, String)> {
    problems
        .into_iter()
        .map(|problem| ("Problem", printable(&problem)))
}

/// Each problem as a sentence that begins with its label.
pub(crate) fn by_duty(
    problems: &std::collections::BTreeMap<String, String>,
) -> impl Iterator<Item = String> {
    problems
        .iter()
        .map(|(label, problem)| format!("{label}: {problem}"))
}
