//! What is wrong with a daemon at present.

use std::collections::BTreeMap;
use std::fmt::Display;

use covenant_protocol::printable;
use tokio::sync::watch;

/// The longest problem. It leaves room for a few quoted causes and the next step.
const MAX_CHARS: usize = 2_000;

/// A daemon's present problems, at most one for each key. Clones share them.
///
/// A loop may report the same problem at every turn: it is logged when it begins or changes, and
/// when it ends.
///
/// `K` is an enum of the things that can go wrong. Its `Display` gives the label that logs show.
/// Labels are also the keys of `problems` in `status --json`, so they must not change.
#[derive(Debug, Clone)]
pub struct Problems<K>(watch::Sender<BTreeMap<K, String>>);

impl<K> Default for Problems<K> {
    fn default() -> Self {
        Self(watch::Sender::default())
    }
}

impl<K: Ord + Display> Problems<K> {
    /// Sets the problem under `key`, or ends it if there is none.
    pub fn set(&self, key: K, problem: Option<impl Display>) {
        match problem {
            Some(problem) => self.raise(key, problem),
            None => self.clear(key),
        }
    }

    /// Sets the problem under `key`. It may quote a server, so it is escaped here.
    pub fn raise(&self, key: K, problem: impl Display) {
        let problem = on_one_line(&problem.to_string());
        self.0.send_if_modified(|all| {
            if all.get(&key) == Some(&problem) {
                return false;
            }
            tracing::warn!("{key}: {problem}");
            all.insert(key, problem);
            true
        });
    }

    /// Ends the problem under `key`, if there is one.
    pub fn clear(&self, key: K) {
        self.0.send_if_modified(|all| {
            let has_ended = all.remove(&key).is_some();
            if has_ended {
                tracing::info!("{key}: in order again");
            }
            has_ended
        });
    }

    /// Ends the problem under `key` without a log line, for a caller that logs the recovery in its
    /// own words.
    pub fn clear_quietly(&self, key: K) {
        self.0.send_if_modified(|all| all.remove(&key).is_some());
    }

    /// The problem under `key`.
    pub fn get(&self, key: &K) -> Option<String> {
        self.0.borrow().get(key).cloned()
    }

    /// How many problems there are.
    pub fn count(&self) -> usize {
        self.0.borrow().len()
    }

    /// How many problems have a key that `is_wanted` accepts.
    pub fn count_where(&self, is_wanted: impl Fn(&K) -> bool) -> usize {
        self.0.borrow().keys().filter(|key| is_wanted(key)).count()
    }

    /// All problems by label, as `status` shows them.
    pub fn by_label(&self) -> BTreeMap<String, String> {
        let all = self.0.borrow();
        all.iter()
            .map(|(key, problem)| (key.to_string(), problem.clone()))
            .collect()
    }

    /// A receiver that wakes whenever a problem begins, changes or ends.
    pub fn subscribe(&self) -> watch::Receiver<BTreeMap<K, String>> {
        self.0.subscribe()
    }
}

/// Escapes what could steer a terminal. `printable` alone would cut off a problem's next step.
fn on_one_line(problem: &str) -> String {
    let characters = problem.chars().take(MAX_CHARS);
    characters
        .map(|character| printable(character.encode_utf8(&mut [0; 4])))
        .collect()
}

#[cfg(test)]
mod tests {
    use std::fmt;

    use super::*;

    #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
    enum Key {
        Database,
        Peer(u8),
    }

    impl Display for Key {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            match self {
                Self::Database => f.write_str("database"),
                Self::Peer(number) => write!(f, "peer {number}"),
            }
        }
    }

    #[test]
    fn each_key_holds_its_latest_problem_under_its_label() {
        let problems = Problems::default();
        problems.raise(Key::Database, "locked");
        problems.clone().raise(Key::Database, "full");
        problems.set(Key::Peer(1), Some("down"));
        problems.set(Key::Peer(2), Some("down"));
        problems.set(Key::Peer(2), None::<&str>);

        let expected = [("database", "full"), ("peer 1", "down")];
        let expected = expected.map(|(label, problem)| (label.to_owned(), problem.to_owned()));
        assert_eq!(problems.by_label(), BTreeMap::from(expected));
        assert_eq!(problems.get(&Key::Peer(2)), None);
        assert_eq!(problems.count(), 2);
        assert_eq!(problems.count_where(|key| matches!(key, Key::Peer(_))), 1);
    }

    #[test]
    fn a_problem_is_one_bounded_line_that_cannot_steer_a_terminal() {
        let problems = Problems::default();
        problems.raise(Key::Peer(1), "it said \"a\n\x1b[2J\"");
        let escaped = "it said \"a\\n\\u{1b}[2J\"";
        assert_eq!(problems.get(&Key::Peer(1)).as_deref(), Some(escaped));

        problems.raise(Key::Peer(1), "x".repeat(100_000));
        assert_eq!(problems.get(&Key::Peer(1)), Some("x".repeat(2_000)));
    }

    #[test]
    fn only_a_beginning_a_change_or_an_end_wakes_a_subscriber() {
        let problems = Problems::default();
        let mut changes = problems.subscribe();
        for (problem, wakes) in [
            (None, false),
            (Some("locked"), true),
            (Some("locked"), false),
            (Some("full"), true),
            (None, true),
            (None, false),
        ] {
            problems.set(Key::Database, problem);
            assert_eq!(changes.borrow_and_update().has_changed(), wakes);
        }
    }
}
