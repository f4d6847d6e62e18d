//! Logging a lasting problem once, from a loop that meets it at every turn.

use std::collections::BTreeMap;

use tokio::sync::watch;

/// The present problem of one duty.
#[derive(Debug, Default)]
pub struct Trouble(Option<String>);

impl From<Option<String>> for Trouble {
    fn from(problem: Option<String>) -> Self {
        Self(problem)
    }
}

impl Trouble {
    /// Takes this turn's problem, and logs if it is new or has just ended.
    pub fn set(&mut self, duty: &str, problem: Option<String>) {
        match &problem {
            _ if problem == self.0 => {}
            Some(problem) => tracing::warn!("{duty}: {problem}"),
            None => tracing::info!("{duty}: in order again"),
        }
        self.0 = problem;
    }
}

/// The present problems of a daemon, by duty. Its clones share them.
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

    /// As [`Trouble::set`].
    pub fn set(&self, duty: &str, problem: Option<impl ToString>) {
        let problem = problem.map(|problem| problem.to_string());
        self.0.send_if_modified(|all| {
            let before = all.remove(duty);
            all.extend(problem.clone().map(|problem| (duty.to_owned(), problem)));
            let changed = before != problem;
            Trouble(before).set(duty, problem);
            changed
        });
    }

    /// The problems, and word of each change.
    pub fn watch(&self) -> watch::Receiver<BTreeMap<String, String>> {
        self.0.subscribe()
    }
}
