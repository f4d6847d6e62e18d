//! The first release's way of logging a lasting problem once, kept for the programs that use it.

#![allow(deprecated, reason = "this file defines the deprecated items")]

use std::collections::BTreeMap;

use tokio::sync::watch;

/// The present problem of one duty.
#[deprecated(note = "it has nothing to do with Bitcoin; track problems in your own program")]
#[derive(Debug, Default)]
pub struct Trouble(Option<String>);

impl From<Option<String>> for Trouble {
    fn from(problem: Option<String>) -> Self {
        Self(problem)
    }
}

impl Trouble {
    /// Takes this turn's problem, and logs it if it has changed or has just ended.
    pub fn set(&mut self, duty: &str, problem: Option<String>) {
        if problem == self.0 {
            return;
        }
        match &problem {
            Some(problem) => tracing::warn!("{duty}: {problem}"),
            None => tracing::info!("{duty}: in order again"),
        }
        self.0 = problem;
    }
}

/// The present problems of a daemon, by duty. Its clones share them.
#[deprecated(note = "it has nothing to do with Bitcoin; track problems in your own program")]
#[derive(Debug, Clone, Default)]
pub struct Troubles(watch::Sender<BTreeMap<String, String>>);

impl Troubles {
    /// The present problem of one duty.
    pub fn get(&self, duty: &str) -> Option<String> {
        self.0.borrow().get(duty).cloned()
    }

    /// All present problems.
    pub fn all(&self) -> BTreeMap<String, String> {
        self.0.borrow().clone()
    }

    /// Sets or clears the problem of one duty, and logs as [`Trouble::set`] does.
    pub fn set(&self, duty: &str, problem: Option<impl ToString>) {
        let problem = problem.map(|problem| problem.to_string());
        self.0.send_if_modified(|all| {
            let before = match &problem {
                Some(problem) => all.insert(duty.to_owned(), problem.clone()),
                None => all.remove(duty),
            };
            let changed = before != problem;
            Trouble(before).set(duty, problem);
            changed
        });
    }

    /// Returns a receiver that holds the problems, and is woken by each change.
    pub fn watch(&self) -> watch::Receiver<BTreeMap<String, String>> {
        self.0.subscribe()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_watcher_hears_of_a_problem_when_it_begins_and_ends_but_not_when_it_repeats() {
        let troubles = Troubles::default();
        let mut watcher = troubles.watch();
        for (problem, changes) in [(Some("down"), true), (Some("down"), false), (None, true)] {
            troubles.set("following", problem);
            assert_eq!(troubles.get("following").as_deref(), problem);
            assert_eq!(watcher.borrow_and_update().has_changed(), changes);
        }
    }
}
