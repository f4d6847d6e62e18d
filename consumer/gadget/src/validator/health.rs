//! What a running validator says of itself: its problems, its readiness and its metrics.

use std::fmt;

use covenant_protocol::Refusal;
use covenant_service::{Metrics, Probe, not_ready};

use super::Validator;

/// The duty that a problem belongs to. Its `Display` is a key in `status --json`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ProblemKey {
    Voting,
    /// Sending votes to the finality node at this URL.
    SendingVotes(String),
    Referring,
    PostingRoots,
}

impl fmt::Display for ProblemKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Voting => f.write_str("voting"),
            Self::SendingVotes(url) => write!(f, "sending votes to {url}"),
            Self::Referring => f.write_str("referring to Bitcoin"),
            Self::PostingRoots => f.write_str("posting roots"),
        }
    }
}

impl Validator {
    /// Says why the validator's votes reach nobody at present, if they do not.
    fn obstacle(&self) -> Option<String> {
        if let Some(problem) = self.problems.get(&ProblemKey::Voting) {
            return Some(problem);
        }
        let is_about_a_node = |key: &ProblemKey| matches!(key, ProblemKey::SendingVotes(_));
        if self.problems.count_where(is_about_a_node) == self.nodes.all().len() {
            return Some("no finality node takes its votes".to_owned());
        }
        if self.heights.borrow().next.is_none() {
            return Some("it has not checked its published votes yet".to_owned());
        }
        None
    }
}

impl Probe for Validator {
    fn readiness(&self) -> Result<(), Refusal> {
        not_ready(self.obstacle())
    }

    fn measure(&self, metrics: &mut Metrics) {
        let heights = *self.heights.borrow();
        metrics.gauge(
            "voted_height",
            "The last consumer height that the validator has dealt with.",
            heights.next.map(|next| next.minus(1).0),
        );
        metrics.gauge(
            "consumer_height",
            "The CometBFT node's latest height.",
            heights.decided.map(|height| height.0),
        );
        metrics.gauge(
            "root_heights_left",
            "Consumer heights ahead that a confirmed root covers.",
            heights.covered,
        );
        metrics.common(*self.gauges.borrow(), self.problems.count());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn problems_have_the_labels_that_status_promises() {
        for (key, label) in [
            (ProblemKey::Voting, "voting"),
            (
                ProblemKey::SendingVotes("http://127.0.0.1:7490".into()),
                "sending votes to http://127.0.0.1:7490",
            ),
            (ProblemKey::Referring, "referring to Bitcoin"),
            (ProblemKey::PostingRoots, "posting roots"),
        ] {
            assert_eq!(key.to_string(), label);
        }
    }
}
