//! The four ways in which an operator sees a daemon, and when they agree.

use std::collections::BTreeMap;

/// What a daemon must say. The text is a part of the problem that `status` shows.
#[derive(Debug, Clone, Copy)]
pub(super) enum Expected {
    Well,
    /// It has a problem, and can still do its job.
    Warns(&'static str),
    NotReady(&'static str),
    /// It does not answer at all.
    Down(&'static str),
}

/// What `status --json --check` gave. An auditor has `/audit.json` in its place.
#[derive(Debug)]
pub(super) struct Status {
    /// Whether the check failed. An auditor has none.
    pub(super) has_failed: Option<bool>,
    pub(super) problems: BTreeMap<String, String>,
}

/// One look at a daemon.
#[derive(Debug)]
pub(super) struct View {
    /// This is `None` if an auditor does not answer.
    pub(super) status: Option<Status>,
    /// The HTTP status of `/readyz`, if that answered.
    pub(super) readyz: Option<u16>,
    pub(super) ready_gauge: Option<u64>,
    pub(super) problems_gauge: Option<u64>,
    pub(super) alerts: Option<Vec<String>>,
}

impl View {
    pub(super) fn shows(&self, expected: Expected) -> bool {
        let (readyz, ready_gauge, cause) = match expected {
            Expected::Well => (Some(200), Some(1), None),
            Expected::Warns(cause) => (Some(200), Some(1), Some(cause)),
            Expected::NotReady(cause) => (Some(503), Some(0), Some(cause)),
            Expected::Down(cause) => (None, None, Some(cause)),
        };
        self.readyz == readyz
            && self.ready_gauge == ready_gauge
            && self.names(cause)
            && self.alerts_follow_the_metrics()
    }

    /// Whether `status` and the gauge of problems show `cause`, or no problem if there is none.
    fn names(&self, cause: Option<&str>) -> bool {
        let Some(status) = &self.status else {
            return self.readyz.is_none();
        };
        // A machine with swap is a problem under this label, whatever a test does.
        let mut caused = status.problems.iter().filter(|(label, _)| *label != "host");
        let is_named = match cause {
            Some(cause) => caused.any(|(_, problem)| problem.contains(cause)),
            None => caused.next().is_none(),
        };
        let count = status.problems.len() as u64;
        is_named
            && status.has_failed.is_none_or(|failed| failed == (count > 0))
            && self.problems_gauge == self.readyz.map(|_| count)
    }

    fn alerts_follow_the_metrics(&self) -> bool {
        let Some(alerts) = &self.alerts else {
            return false;
        };
        let rules = [
            ("CovenantDown", self.readyz.is_none()),
            ("CovenantNotReady", self.ready_gauge == Some(0)),
            ("CovenantProblem", self.problems_gauge > Some(0)),
        ];
        rules
            .iter()
            .all(|(name, is_due)| alerts.iter().any(|alert| alert == name) == *is_due)
    }
}
