//! What all three daemons know of their own health, and the checks that they share.
//!
//! A duty reports a problem when it fails. But a daemon may be idle for days, so each thing that it
//! depends on also has a check, which runs at the start and from then on. No check stops a duty.

pub(crate) mod comet;
pub(crate) mod database;
pub(crate) mod peer;
pub(crate) mod reserve;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use covenant_daemon::Problems;
use covenant_protocol::printable;

/// The pause between two checks of one thing.
pub(crate) const CHECK_EVERY: Duration = Duration::from_secs(2);
/// How long a check waits for a server's answer.
const PATIENCE: Duration = Duration::from_secs(10);
/// The most problems that are shown under one label.
const MAX_PER_LABEL: usize = 3;

/// The labels that all three daemons have.
pub(crate) mod label {
    pub(crate) const STARTING: &str = "starting";
    pub(crate) const DATABASE: &str = "database";
    pub(crate) const CHAIN_INDEX: &str = "chain index";
    pub(crate) const BITCOIN_NODE: &str = "Bitcoin node";
    pub(crate) const COMET_NODE: &str = "CometBFT node";
    pub(crate) const BEHIND_PEERS: &str = "behind peers";
    pub(crate) const FEE_RESERVE: &str = "fee reserve";
    pub(crate) const FEE_CAP: &str = "fee cap";
}

/// One entry of a list of servers in a config. It is shown as its URL without any token.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Source {
    /// The position in the list, which tells apart two URLs that differ only in their tokens.
    pub(crate) index: usize,
    shown: String,
}

impl Source {
    pub(crate) fn new(index: usize, url: &str) -> Self {
        Self {
            index,
            shown: covenant_chain::shown_url(url),
        }
    }
}

impl Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.shown)
    }
}

/// A daemon's health at one moment. `status`, `/readyz` and the metrics all show one of these.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Assessment {
    /// What is wrong, by label.
    pub(crate) problems: BTreeMap<String, String>,
    /// Why the daemon is not ready, in words that anyone may read.
    pub(crate) obstacle: Option<String>,
}

/// A daemon's problems, and the checks that it has not made yet.
///
/// Each key belongs to one task, so that no task ends another's problem. Several keys may have the
/// same label.
pub(crate) struct Health<K> {
    problems: Problems<K>,
    unchecked: Mutex<BTreeSet<K>>,
    /// The folders of the daemon's files, each with its last slash, and the longest first.
    folders: Vec<String>,
}

impl<K: Ord + Clone + Display> Health<K> {
    /// `files` are those that a problem may name. `/readyz` does not show where they are.
    pub(crate) fn new<'a>(files: impl IntoIterator<Item = &'a Path>) -> Self {
        let mut folders: Vec<_> = files
            .into_iter()
            .filter_map(Path::parent)
            .filter(|folder| folder.file_name().is_some())
            .map(|folder| printable(&format!("{}/", folder.display())))
            .collect();
        folders.sort_by_key(|folder| std::cmp::Reverse(folder.len()));
        Self {
            problems: Problems::default(),
            unchecked: Mutex::default(),
            folders,
        }
    }

    fn unchecked(&self) -> MutexGuard<'_, BTreeSet<K>> {
        self.unchecked
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes the daemon count as starting until `key` has been set or cleared once.
    pub(crate) fn await_check(&self, key: K) {
        self.unchecked().insert(key);
    }

    /// Sets the problem under `key`, or ends it if there is none.
    pub(crate) fn set(&self, key: K, problem: Option<impl Display>) {
        self.problems.set(key.clone(), problem);
        self.unchecked().remove(&key);
    }

    pub(crate) fn raise(&self, key: K, problem: impl Display) {
        self.set(key, Some(problem));
    }

    pub(crate) fn clear(&self, key: K) {
        self.set(key, None::<&str>);
    }

    pub(crate) fn has(&self, key: &K) -> bool {
        self.problems.get(key).is_some()
    }

    /// Judges the present problems. `starting` is what else the daemon has yet to do before it is
    /// ready, and `obstacle` says which problems keep it from its job.
    pub(crate) fn assess(
        &self,
        starting: Option<&str>,
        obstacle: impl FnOnce(&BTreeMap<K, String>) -> Option<String>,
    ) -> Assessment {
        // This is read first. A check that fails meanwhile is then seen twice, rather than never.
        let unchecked = self.unchecked().first().cloned();
        let starting = starting
            .map(str::to_owned)
            .or_else(|| Some(format!("it has not checked \"{}\" yet", unchecked?)));
        let by_key = self.problems.subscribe().borrow().clone();

        let mut problems = by_label(&by_key);
        let mut obstacle = obstacle(&by_key);
        if let Some(starting) = starting {
            obstacle.get_or_insert_with(|| format!("{}: {starting}", label::STARTING));
            problems.insert(label::STARTING.to_owned(), starting);
        }
        Assessment {
            problems,
            obstacle: obstacle.map(|obstacle| self.without_folders(obstacle)),
        }
    }

    fn without_folders(&self, mut text: String) -> String {
        for folder in &self.folders {
            text = text.replace(folder, "");
        }
        text
    }
}

/// Joins the problems whose keys have the same label.
fn by_label<K: Display>(by_key: &BTreeMap<K, String>) -> BTreeMap<String, String> {
    let mut grouped: BTreeMap<String, Vec<&str>> = BTreeMap::new();
    for (key, problem) in by_key {
        let group = grouped.entry(key.to_string()).or_default();
        if group.len() < MAX_PER_LABEL && !group.contains(&problem.as_str()) {
            group.push(problem);
        }
    }
    let join = |(label, group): (String, Vec<&str>)| (label, group.join("; "));
    grouped.into_iter().map(join).collect()
}

/// What a problem means for `/readyz`. Anyone may ask, and a problem's own words may name a peer's
/// host, or the fee wallet and its balance.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Gravity {
    /// The daemon is ready all the same.
    Warning,
    /// It is not ready, and shows the label alone.
    Grave,
    /// It is not ready, and shows the problem too.
    GraveAndPublic,
}

/// Returns what `/readyz` says of the first problem that is no mere warning.
pub(crate) fn first_grave<K: Display>(
    problems: &BTreeMap<K, String>,
    gravity: impl Fn(&K) -> Gravity,
) -> Option<String> {
    problems
        .iter()
        .find_map(|(key, problem)| match gravity(key) {
            Gravity::Warning => None,
            Gravity::Grave => Some(format!("{key}: see `status`")),
            Gravity::GraveAndPublic => Some(format!("{key}: {problem}")),
        })
}

/// Counts the sources that have a problem. `failing` gives the source that a key speaks against.
pub(crate) fn count_failing<K>(
    problems: &BTreeMap<K, String>,
    failing: impl Fn(&K) -> Option<&Source>,
) -> usize {
    let sources: BTreeSet<_> = problems.keys().filter_map(failing).collect();
    sources.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A key whose label is its first field.
    #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
    struct Key(&'static str, u8);

    impl Display for Key {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str(self.0)
        }
    }

    const DATABASE: Key = Key("database", 0);

    fn assess(health: &Health<Key>) -> Assessment {
        health.assess(None, |problems| {
            first_grave(problems, |_| Gravity::GraveAndPublic)
        })
    }

    #[test]
    fn a_daemon_is_starting_and_not_ready_until_each_awaited_check_has_been_made() {
        let health = Health::new([]);
        health.await_check(DATABASE);
        let starting = assess(&health);
        assert!(starting.problems["starting"].contains("database"));
        assert!(starting.obstacle.unwrap().starts_with("starting: "));

        health.clear(DATABASE);
        let started = assess(&health);
        assert!(started.problems.is_empty());
        assert_eq!(started.obstacle, None);
    }

    #[test]
    fn a_label_lasts_until_each_of_its_keys_is_cleared_and_shows_a_few_distinct_problems() {
        let health = Health::new([]);
        for (number, problem) in (0..).zip(["a", "a", "b", "c", "d"]) {
            health.raise(Key("peers", number), problem);
        }
        assert_eq!(assess(&health).problems["peers"], "a; b; c");
        for number in 0..4 {
            health.clear(Key("peers", number));
        }
        assert_eq!(assess(&health).problems["peers"], "d");
    }

    #[test]
    fn status_says_where_a_file_is_and_readyz_does_not() {
        let files = ["/srv/a b/node.sqlite", "/srv/a b/deep/.cookie", "/x", "y"];
        let health = Health::new(files.map(Path::new));
        let problem = "/srv/a b/node.sqlite and /srv/a b/deep/.cookie, not http://h/";
        health.raise(DATABASE, problem);
        let assessment = assess(&health);
        assert_eq!(assessment.problems["database"], problem);
        assert_eq!(
            assessment.obstacle.unwrap(),
            "database: node.sqlite and .cookie, not http://h/"
        );
    }

    #[test]
    fn two_urls_that_differ_in_their_tokens_are_two_sources_and_show_neither() {
        let first = Source::new(0, "https://host/first-secret/");
        let second = Source::new(1, "https://host/?key=second-secret");
        assert_ne!(first, second);
        assert!(!format!("{first} {second} {first:?} {second:?}").contains("secret"));
    }
}
