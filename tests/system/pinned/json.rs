//! The shape of a JSON value, and of what a command prints with `--json`.

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use super::flags::Help;
use super::snapshot::Snapshot;
use crate::rig::{Ran, until};

/// The objects whose keys are data, such as addresses or public keys.
const MAPS: [&str; 4] = ["coordinators", "exposed", "signers", "unexpected_spends"];

/// The fields whose string is one of a few words, on which programs branch.
const WORDS: [&str; 6] = ["kind", "rejoin", "role", "rule", "state", "verdict"];

impl Snapshot {
    /// Records the path and type of everything in `value`. The path `.a[].b` is as in jq.
    pub(super) fn shape(&mut self, section: &str, value: &Value) {
        self.shape_at(section, "", value);
    }

    fn shape_at(&mut self, section: &str, path: &str, value: &Value) {
        let name = path.rsplit('.').next().unwrap();
        let kind = match value {
            // Whether there is a problem depends on the machine, for example on its swap.
            Value::Null | Value::String(_) if name.ends_with("_problem") => "string or null",
            Value::Object(map) if name == "problems" && map.values().all(Value::is_string) => {
                "object of strings"
            }
            Value::Null => "null",
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "float",
            Value::Number(_) => "integer",
            Value::String(_) if WORDS.contains(&name) => &value.to_string(),
            Value::String(_) => "string",
            Value::Array(items) => {
                for item in items {
                    self.shape_at(section, &format!("{path}[]"), item);
                }
                "array"
            }
            Value::Object(fields) => {
                for (key, field) in fields {
                    let key = if MAPS.contains(&name) { "*" } else { key };
                    self.shape_at(section, &format!("{path}.{key}"), field);
                }
                "object"
            }
        };
        let subject = format!(".{}", path.trim_start_matches('.'));
        self.add(section, &subject, kind);
    }

    /// Runs `command` with `--json`, and records what it prints. `case` tells the runs of one
    /// command apart, and may be empty.
    pub(super) async fn command(&mut self, case: &str, command: Command) -> Value {
        self.command_when(case, command, |_| true).await
    }

    /// Runs `command` until what it prints is `ready`, and records only that.
    pub(super) async fn command_when(
        &mut self,
        case: &str,
        mut command: Command,
        ready: impl Fn(&Value) -> bool,
    ) -> Value {
        let section = section_of(&command, case);
        command.arg("--json");
        let mut ran;
        until!({
            ran = Ran::of(&mut command).await;
            ready(&printed(&ran))
        });
        self.outcome(&section, &ran)
    }

    /// Records the exit status and the output of a command that has ended.
    pub(super) fn outcome(&mut self, section: &str, ran: &Ran) -> Value {
        let value = printed(ran);
        self.add(section, "exit status", ran.code.unwrap().to_string());
        if let Some(tag) = value["error"]["tag"].as_str() {
            // The harness shows this if the test fails, which explains an unexpected error.
            eprintln!("{section}: {}", ran.err);
            self.add(section, "error tag", tag);
        }
        self.shape(section, &value);
        value
    }

    /// Starts a command that prints one value and then serves until it is stopped.
    pub(super) async fn start(&mut self, case: &str, mut command: Command) -> (Child, Value) {
        let section = section_of(&command, case);
        let mut child = command.arg("--json").spawn().unwrap();
        let mut stdout = BufReader::new(child.stdout.as_mut().unwrap());
        let mut text = String::new();
        while !text.ends_with("\n}\n") {
            let bytes = stdout.read_line(&mut text).await.unwrap();
            assert_ne!(bytes, 0, "{section} ended after {text:?}");
        }
        let value = serde_json::from_str(&text).unwrap();
        self.shape(&section, &value);
        (child, value)
    }

    /// Stops what [`Self::start`] has started, which must print no second value.
    pub(super) async fn stop(&mut self, section: &str, child: Child) {
        crate::rig::signal(child.id().unwrap(), rustix::process::Signal::TERM);
        let ran = Ran::from(child).await;
        assert_eq!(ran.out, "");
        self.add(section, "exit status", ran.code.unwrap().to_string());
    }
}

fn printed(ran: &Ran) -> Value {
    serde_json::from_str(&ran.out).unwrap_or_else(|error| panic!("{error}: {ran:#?}"))
}

/// A section's name: what was asked for, and then the case if there is one.
pub(super) fn with_case(name: &str, case: &str) -> String {
    if case.is_empty() {
        name.to_owned()
    } else {
        format!("{name}, {case}")
    }
}

fn section_of(command: &Command, case: &str) -> String {
    let mut arguments = command.as_std().get_args();
    let mut name = format!("covenant {}", arguments.next().unwrap().display());
    // Only `completions` has a plain word after it that is no subcommand.
    if name != "covenant completions"
        && let Some(word) = arguments.next().and_then(|word| word.to_str())
        && !word.starts_with('-')
    {
        name = format!("{name} {word}");
    }
    with_case(&name, case)
}

#[tokio::test]
async fn every_command_has_a_pinned_json_shape() {
    let pinned = Snapshot::all_pinned();
    let successes = pinned.sections_with("exit status", "0");
    let covered: Vec<_> = successes
        .iter()
        .map(|section| section.split(',').next().unwrap())
        .collect();
    let mut lacking = Vec::new();
    for help in Help::of_every_command().await {
        if help.subcommands().is_empty() && !covered.contains(&help.command.as_str()) {
            lacking.push(help.command);
        }
    }
    assert!(
        lacking.is_empty(),
        "no test in tests/system/pinned records what these print with --json: {lacking:?}"
    );
}
