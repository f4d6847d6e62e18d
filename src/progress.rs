//! Showing that a long step goes on: a live display on a terminal, and plain lines elsewhere.

use std::fmt::Display;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

use covenant_protocol::Height;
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

    fn block_cache(&self) -> covenant_staker::workflow::BlockCache<'_> {
        crate::bitcoin_args::adopted_cache()
    }

    fn committee_wait(&self) -> impl FnMut(String) {
        let mut progress = Progress::new();
        move |news| progress.say(news)
    }

    fn warn(&self, warning: &dyn Warning) {
        warnings::give(warning);
    }

    fn remark(&self, remark: &dyn Display) {
        note(format_args!("Note: {}", escape::line(&remark.to_string())));
    }

    fn wait_for(&self, what: &dyn Display) {
        note(escape::line(&what.to_string()));
    }

    fn consents(&self, question: &dyn Display) -> bool {
        std::io::stdin().is_terminal() && confirm(&question.to_string())
    }
}
