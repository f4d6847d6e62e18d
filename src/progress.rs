//! Showing that a long step goes on: a live display on a terminal, and plain lines elsewhere.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use covenant_protocol::Height;
use indicatif::{ProgressBar, ProgressFinish};

use crate::output::note;

/// A step that ends sooner shows nothing.
const QUIET: Duration = Duration::from_millis(400);

/// Off a terminal, how often a scan reports.
const LINE_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Progress {
    began: Instant,
    bar: Option<ProgressBar>,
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

    /// Off a terminal, each new message is a line.
    pub(crate) fn say(&mut self, message: String) {
        if self.began.elapsed() < QUIET
            || self.last.as_ref().is_some_and(|(last, _)| *last == message)
        {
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

    /// A message that changes too often for a line each.
    pub(crate) fn tick(&mut self, message: impl FnOnce() -> String) {
        let since = self.last.as_ref().map_or(self.began, |(_, at)| *at);
        if std::io::stderr().is_terminal() || since.elapsed() >= LINE_INTERVAL {
            self.say(message());
        }
    }

    /// For a follower's scan.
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
