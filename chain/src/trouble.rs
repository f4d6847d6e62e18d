//! Logging a lasting problem once, from a loop that meets it at every turn.

/// The present problem of one duty.
#[derive(Debug, Default)]
pub struct Trouble(Option<String>);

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
