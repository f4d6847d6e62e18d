//! The commands and their flags, as `--help` and the completions describe them.

use std::collections::BTreeMap;

use super::snapshot::Snapshot;
use crate::rig::{Ran, covenant};

/// The flags that every command takes. They are pinned in full once, under `[covenant]`.
const GLOBAL: [&str; 5] = [
    "--help",
    "--json",
    "--log-format",
    "--passphrase-file",
    "--verbose",
];

/// The properties of each flag or positional argument.
type Flags = BTreeMap<String, Vec<String>>;

/// What `--help` prints for one command.
pub(super) struct Help {
    /// The command's words, such as `covenant bond request`.
    pub(super) command: String,
    text: String,
}

async fn output_of(arguments: &str) -> String {
    let mut command = covenant(&std::env::temp_dir(), arguments);
    // No line is wrapped on a terminal this wide.
    command.env("COLUMNS", "10000");
    Ran::of(&mut command).await.ok().out
}

impl Help {
    /// The help of `covenant` and of every command below it.
    pub(super) async fn of_every_command() -> Vec<Self> {
        let mut all = Vec::new();
        let mut unread = vec!["covenant".to_owned()];
        while let Some(command) = unread.pop() {
            let arguments = command.strip_prefix("covenant").unwrap();
            let text = output_of(&format!("{arguments} --help")).await;
            let help = Self { command, text };
            for (name, _) in help.subcommands() {
                unread.push(format!("{} {name}", help.command));
            }
            all.push(help);
        }
        all
    }

    /// Each subcommand's name and summary.
    pub(super) fn subcommands(&self) -> Vec<(&str, &str)> {
        self.text
            .lines()
            .skip_while(|line| *line != "Commands:")
            .skip(1)
            .take_while(|line| !line.is_empty())
            .map(|line| line.trim().split_once(' ').unwrap())
            .filter(|(name, _)| *name != "help")
            .collect()
    }

    /// The flags that the usage line demands. Of `--a|--b` it demands one.
    fn required_flags(&self) -> Vec<String> {
        let mut lines = self.text.lines();
        let usage = lines.find(|line| line.starts_with("Usage:")).unwrap();
        let mut required = Vec::new();
        // This turns `<--a <A>|--b <B>>` into `--a <A>|b <B>>`, so that " --" begins each demand.
        for term in usage
            .replace("|--", "|")
            .replace("<--", "--")
            .split(" --")
            .skip(1)
        {
            let mut choices: Vec<_> = term
                .split('|')
                .map(|choice| format!("--{}", choice.split([' ', '>']).next().unwrap()))
                .collect();
            choices.sort();
            required.push(choices.join("|"));
        }
        required.sort();
        required
    }

    fn flags(&self) -> Flags {
        let mut flags = Flags::new();
        let mut subject = String::new();
        let mut positionals = 0;
        let mut in_values = false;
        let lines = self.text.lines();
        for line in lines.take_while(|line| !line.starts_with("Example")) {
            let text = line.trim();
            let indent = line.len() - line.trim_start().len();
            let is_heading = indent < 10;
            if is_heading && text.starts_with('-') {
                let (name, properties) = flag(text);
                flags.insert(name.clone(), properties);
                subject = name;
            } else if is_heading && text.starts_with(['<', '[']) {
                positionals += 1;
                subject = format!("argument {positionals}");
                flags.insert(subject.clone(), positional(text));
            } else if in_values && let Some(value) = text.strip_prefix("- ") {
                let value = value.split(':').next().unwrap();
                let properties = flags.get_mut(&subject).unwrap();
                properties.push(format!("may be {value}"));
                continue;
            } else if !is_heading && text.starts_with('[') {
                // A note that follows a sentence is prose. Clap puts its own on separate lines.
                flags.get_mut(&subject).unwrap().extend(note(text));
            }
            in_values = text == "Possible values:";
        }
        flags
    }
}

/// The name and properties of a heading such as `-w, --wait <TIME>`.
fn flag(heading: &str) -> (String, Vec<String>) {
    let mut properties = Vec::new();
    let long = match heading.split_once(", ") {
        Some((short, long)) => {
            properties.push(format!("short {short}"));
            long
        }
        None => heading,
    };
    let mut words = long.split(' ');
    let name = words.next().unwrap().to_owned();
    properties.push(match words.count() {
        0 => "takes no value".to_owned(),
        1 => "takes a value".to_owned(),
        count => format!("takes {count} values"),
    });
    (name, properties)
}

/// The properties of a heading such as `<FILE>` or `[CARD]...`.
fn positional(heading: &str) -> Vec<String> {
    let mut properties = Vec::new();
    if heading.starts_with('<') {
        properties.push("required".to_owned());
    } else {
        properties.push("optional".to_owned());
    }
    if heading.ends_with("...") {
        properties.push("repeats".to_owned());
    }
    properties
}

/// The properties in a note such as `[default: 10m]`.
fn note(text: &str) -> Vec<String> {
    let (kind, value) = text[1..text.len() - 1].split_once(": ").unwrap();
    match kind {
        "env" => vec![format!("env {}", value.split('=').next().unwrap())],
        "possible values" => value
            .split(", ")
            .map(|value| format!("may be {value}"))
            .collect(),
        _ => vec![format!("{kind} {value}")],
    }
}

/// Adds what only the completions for zsh tell: which flags are hidden, and which may repeat.
fn add_completions(script: &str, commands: &mut BTreeMap<String, Flags>) {
    // The script nests two `case` statements for each level of commands, and both name it.
    let mut cases = Vec::new();
    for line in script.lines().map(str::trim) {
        if line.starts_with("case ") {
            cases.push("");
        } else if line == "esac" {
            cases.pop();
        } else if line.starts_with('(') && !line.contains(' ') {
            *cases.last_mut().unwrap() = line.trim_matches(['(', ')']);
        } else if let Some(spec) = line.strip_prefix('\'') {
            let mut words = vec!["covenant"];
            words.extend(&cases);
            words.dedup();
            if let Some(flags) = commands.get_mut(&words.join(" ")) {
                add_completion(spec, flags);
            }
        }
    }
}

/// Reads a specification such as `(--conflicting)*--name=[Help]:VALUE`.
fn add_completion(spec: &str, flags: &mut Flags) {
    let head = spec.split('[').next().unwrap();
    let head = head.rsplit(')').next().unwrap();
    let name = head.trim_matches(['*', '=']);
    if !name.starts_with("--") {
        return;
    }
    let properties = flags
        .entry(name.to_owned())
        .or_insert_with(|| vec!["hidden".to_owned()]);
    if head.starts_with('*') {
        properties.push("repeats".to_owned());
    }
}

#[tokio::test]
async fn every_command_keeps_its_flags() {
    let helps = Help::of_every_command().await;
    let mut commands: BTreeMap<_, _> = helps
        .iter()
        .map(|help| (help.command.clone(), help.flags()))
        .collect();
    add_completions(&output_of("completions zsh").await, &mut commands);

    let mut seen = Snapshot::default();
    for help in &helps {
        let section = &help.command;
        let flags = &commands[section];
        for name in GLOBAL {
            assert_eq!(flags[name], commands["covenant"][name], "{section} {name}");
        }
        for (name, properties) in flags {
            if section == "covenant" || !GLOBAL.contains(&name.as_str()) {
                for property in properties {
                    seen.add(section, name, property);
                }
            }
        }
        // One fact lists all that is required, since a further demand breaks every caller.
        let mut required = help.required_flags();
        let is_required = |(_, properties): &(_, &Vec<String>)| properties[0] == "required";
        required.extend(
            flags
                .iter()
                .filter(is_required)
                .map(|(name, _)| name.clone()),
        );
        if required.is_empty() {
            required.push("nothing".to_owned());
        }
        seen.add(section, "requires", required.join(", "));
        for (name, summary) in help.subcommands() {
            if let Some(start) = summary.find("[alias") {
                let (_, aliases) = summary[start..].split_once(": ").unwrap();
                for alias in aliases.trim_end_matches(']').split(", ") {
                    seen.add(&format!("{section} {name}"), "alias", alias);
                }
            }
        }
    }
    seen.assert_pinned_in("flags");
}
