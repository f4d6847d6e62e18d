//! The log on standard error, in which an event is one line whatever its fields hold.

use std::fmt;
use std::io::{self, IsTerminal, Write};

use tracing::Subscriber;
use tracing::field::Field;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::fmt::format::{Writer, debug_fn};
use tracing_subscriber::prelude::*;

use crate::escape;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum LogFormat {
    /// For people
    Text,
    /// One object to a line
    Json,
}

/// Sends our own crates' log lines to standard error. Those of libraries are dropped.
pub(crate) fn start(verbose: bool, format: LogFormat) {
    let colour = io::stderr().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let level = if verbose {
        tracing::Level::DEBUG
    } else {
        tracing::Level::INFO
    };
    subscriber(level, format, colour, io::stderr).init();
}

fn subscriber<W: Write + 'static>(
    level: tracing::Level,
    format: LogFormat,
    colour: bool,
    stream: impl Fn() -> W + Send + Sync + 'static,
) -> impl Subscriber + Send + Sync + 'static {
    let ours = tracing_subscriber::filter::Targets::new().with_target("covenant", level);
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .log_internal_errors(false);
    let lines = match format {
        LogFormat::Text => lines
            .with_ansi(colour)
            .fmt_fields(debug_fn(write_field).delimited(" "))
            .with_writer(stream)
            .boxed(),
        LogFormat::Json => lines
            .json()
            .flatten_event(true)
            .with_writer(move || EscapedJson(stream.make_writer()))
            .boxed(),
    };
    tracing_subscriber::registry().with(lines).with(ours)
}

fn write_field(out: &mut Writer<'_>, field: &Field, value: &dyn fmt::Debug) -> fmt::Result {
    let value = escape::line(&format!("{value:?}"));
    match field.name() {
        "message" => write!(out, "{value}"),
        name => write!(out, "{name}={value}"),
    }
}

/// A stream that escapes the JSON that is written to it. The formatter writes whole lines.
struct EscapedJson<W>(W);

impl<W: Write> Write for EscapedJson<W> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let escaped = escape::json(&String::from_utf8_lossy(line));
        self.0.write_all(escaped.as_bytes())?;
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\x1b[2J\r\nINFO forged\u{9b}\u{202e}";

    /// Logs `HOSTILE` in a message, a field and a span, as code that forgot `printable` would.
    fn logged(format: LogFormat) -> String {
        let file = tempfile::NamedTempFile::new().unwrap();
        let handle = file.reopen().unwrap();
        let stream = move || handle.try_clone().unwrap();
        let subscriber = subscriber(tracing::Level::INFO, format, false, stream);
        tracing::subscriber::with_default(subscriber, || {
            let _span = tracing::info_span!("span", peer = %HOSTILE).entered();
            tracing::warn!(cause = %HOSTILE, count = 2, "it said {HOSTILE}");
        });
        let log = std::fs::read_to_string(file.path()).unwrap();
        let line = log.strip_suffix('\n').unwrap();
        assert!(line.chars().all(|c| matches!(c, ' '..='~')), "{line:?}");
        line.to_owned()
    }

    #[test]
    fn a_text_event_is_one_harmless_line() {
        let escaped = r"a\u{1b}[2J\r\nINFO forged\u{9b}\u{202e}";
        let line = logged(LogFormat::Text);
        let fields = format!("it said {escaped} cause={escaped} count=2");
        assert!(line.ends_with(&fields), "{line}");
    }

    #[test]
    fn a_json_event_is_one_harmless_line_with_the_same_values() {
        let event: serde_json::Value = serde_json::from_str(&logged(LogFormat::Json)).unwrap();
        assert_eq!(event["cause"], HOSTILE);
        assert_eq!(event["count"], 2);
    }
}
