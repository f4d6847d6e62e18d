//! Showing that a long step goes on: a live display on a terminal, and plain lines elsewhere.

use std::fmt::Display;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

use covenant_protocol::api::{BondStatus, time_of_blocks};
use covenant_protocol::{Height, Tag};
use covenant_staker::workflow::{Observer, Warning};
use indicatif::{ProgressBar, ProgressFinish};

use crate::output::{confirm, note};
use crate::{escape, warnings};

/// A step that ends sooner shows nothing.
const QUIET: Duration = Duration::from_millis(400);

/// Off a terminal, how often a scan reports.
const LINE_INTERVAL: Duration = Duration::from_secs(10);

/// The display of one step. A terminal's spinner is cleared when this is dropped.
pub(crate) struct Progress {
    began: Instant,
    bar: Option<ProgressBar>,
    /// The last message, and when it was shown.
    last: Option<(String, Instant)>,
}

impl Progress {
    pub(crate) fn new() -> Self {
        Self {
            began: Instant::now(),
            bar: None,
            last: None,
        }
    }

    /// Shows `message`. Off a terminal, each change of it is a line.
    pub(crate) fn say(&mut self, message: String) {
        let message = escape::line(&message);
        let is_repeat = self.last.as_ref().is_some_and(|(last, _)| *last == message);
        if is_repeat || self.began.elapsed() < QUIET {
            return;
        }
        if std::io::stderr().is_terminal() {
            let bar = self.bar.get_or_insert_with(|| {
                ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear)
            });
            bar.enable_steady_tick(Duration::from_millis(120));
            bar.set_message(message.clone());
        } else {
            note(&message);
        }
        self.last = Some((message, Instant::now()));
    }

    /// Shows a message that changes too often for a line each.
    pub(crate) fn tick(&mut self, message: impl FnOnce() -> String) {
        let since = self.last.as_ref().map_or(self.began, |(_, at)| *at);
        if std::io::stderr().is_terminal() || since.elapsed() >= LINE_INTERVAL {
            self.say(message());
        }
    }

    /// Returns the callback for a scan of blocks, which gets each height and the one aimed for.
    pub(crate) fn scan() -> impl FnMut(Height, Height) {
        let mut progress = Self::new();
        let mut first = None;
        move |height, tip| {
            let first = *first.get_or_insert(height);
            let percent = u64::from(height.since(first)) * 100 / u64::from(tip.since(first).max(1));
            progress.tick(|| format!("reading block {height} of {tip} ({percent}%)"));
        }
    }
}

/// What a request waits for. A challenge takes hours, so its line also says how long, and that the
/// coins are safe. The line about a roll call does that already.
fn waiting_line(status: &BondStatus) -> String {
    let line = status.describe();
    let tag = status.reason.as_ref().map(|reason| reason.tag);
    match status.fallback {
        Some(challenge) if tag != Some(Tag::RollCall) => {
            let end = challenge.until_height;
            let time = time_of_blocks(end.since(challenge.height));
            format!("{line}. Block {end} comes in {time}. Your coins have not moved")
        }
        _ => line,
    }
}

/// Shows the steps of the `bond` commands on standard error.
pub(crate) struct Terminal;

impl Observer for Terminal {
    fn ledger_scan(&self) -> impl FnMut(Height, Height) {
        Progress::scan()
    }

    fn ending_search(&self) -> impl FnMut(Height) {
        let mut progress = Progress::new();
        move |height| {
            progress.tick(|| format!("looking for the bond's last transaction in block {height}"))
        }
    }

    fn committee_wait(&self) -> impl FnMut(&BondStatus) {
        let mut progress = Progress::new();
        move |status| progress.say(waiting_line(status))
    }

    fn warn(&self, warning: &dyn Warning) {
        warnings::give(warning);
    }

    fn wait_for(&self, what: &dyn Display) {
        note(escape::line(&what.to_string()));
    }

    fn consents(&self, question: &dyn Display) -> bool {
        std::io::stdin().is_terminal() && confirm(&question.to_string())
    }

    fn warn_of_separate_owner(&self) {
        note(
            "Note: the validator key alone can burn this bond. Use a separate owner only if both keys are yours; otherwise give --delegate.",
        );
    }
}

#[cfg(test)]
mod tests {
    use covenant_protocol::RequestId;
    use covenant_protocol::api::{BondState, FallbackStatus};
    use covenant_protocol::fallback::Window;

    use super::*;

    #[test]
    fn the_wait_for_a_challenge_is_told_in_hours() {
        let mut status = BondStatus::new(RequestId([0; 32]), BondState::Pending);
        assert_eq!(waiting_line(&status), "waiting for its turn");
        status.fallback = Some(FallbackStatus {
            challenge: None,
            window: Window::Commit,
            until_height: Height(440),
            height: Height(404),
        });
        assert_eq!(
            waiting_line(&status),
            "on Bitcoin, the commit window is open until block 440 (now 404). Block 440 comes in about 6 hours. Your coins have not moved"
        );
    }
}
