//! What one committee's pages show at one time. Each answer is made once, and shared by all who
//! read it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use axum::body::Bytes;
use covenant_protocol::CommitteeId;
use tokio::sync::Mutex;

use crate::Report;
use crate::page::{self, Route};
use crate::problem::ProblemKey;

/// Past this, the pages that were made are forgotten. The largest committee's overview takes 3 MB.
const MAX_PAGE_BYTES: usize = 8 * 1024 * 1024;

/// Where a committee's pages are.
#[derive(Clone)]
pub(crate) struct Links {
    /// The path of this committee's overview.
    pub(crate) root: Arc<str>,
    /// The other committees that are served.
    pub(crate) others: Arc<[CommitteeId]>,
}

/// All that one committee's pages show. It is replaced, and never changed.
pub(crate) struct Snapshot {
    pub(crate) report: Report,
    /// The problems, in the words that are public.
    pub(crate) problems: BTreeMap<ProblemKey, String>,
    pub(crate) links: Links,
    /// The report as `/audit.json`.
    pub(crate) json: Bytes,
    pages: Mutex<Pages>,
}

#[derive(Default)]
struct Pages {
    by_route: HashMap<Route, Bytes>,
    bytes: usize,
}

impl Pages {
    fn keep(&mut self, route: Route, html: Bytes) {
        if self.bytes + html.len() > MAX_PAGE_BYTES {
            *self = Self::default();
        }
        self.bytes += html.len();
        self.by_route.insert(route, html);
    }
}

impl Snapshot {
    pub(crate) fn new(
        mut report: Report,
        problems: BTreeMap<ProblemKey, String>,
        links: Links,
    ) -> Self {
        let labelled = |(key, problem): (&ProblemKey, &String)| (key.to_string(), problem.clone());
        report.problems = problems.iter().map(labelled).collect();
        let json = serde_json::to_vec(&report).expect("a report is JSON");
        Self {
            report,
            problems,
            links,
            json: json.into_boxed_slice().into(),
            pages: Mutex::default(),
        }
    }

    /// Why the report may be old, if it may.
    pub(crate) fn grave_problem(&self) -> Option<&str> {
        let (_, problem) = self.problems.iter().find(|(key, _)| key.is_grave())?;
        Some(problem)
    }

    /// The page at `route`, if there is one.
    pub(crate) async fn page(&self, route: Route) -> Option<Bytes> {
        // The lock is held while a page is made, so that a crowd makes it once, on one thread.
        let mut pages = self.pages.lock().await;
        if let Some(html) = pages.by_route.get(&route) {
            return Some(html.clone());
        }
        let page = route.render(&self.report)?;
        let html = page::frame(self, &page).into_string();
        let html = Bytes::from(html.into_bytes().into_boxed_slice());
        pages.keep(route, html.clone());
        Some(html)
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::Network;
    use covenant_protocol::Height;
    use covenant_protocol::fallback::Rules;

    use super::*;

    fn snapshot(problems: &[(ProblemKey, &str)]) -> Snapshot {
        let report = Report {
            committee: CommitteeId([1; 32]),
            committee_format: 1,
            rules: Rules::for_members(1),
            roll_call_rules: None,
            network: Network::Regtest,
            height: Height(7),
            min_members: 0,
            end_height: None,
            roster: Vec::new(),
            suspended: Vec::new(),
            challenges: Vec::new(),
            roll_calls: Vec::new(),
            roll_calls_omitted: 0,
            members: Vec::new(),
            problems: BTreeMap::new(),
        };
        let problems = problems.iter().map(|&(key, text)| (key, text.to_owned()));
        let links = Links {
            root: "/".into(),
            others: [].into(),
        };
        Snapshot::new(report, problems.collect(), links)
    }

    #[tokio::test]
    async fn a_page_is_made_once_and_one_that_does_not_exist_is_not_kept() {
        let snapshot = snapshot(&[]);
        let first = snapshot.page(Route::Overview { page: 0 }).await.unwrap();
        let second = snapshot.page(Route::Overview { page: 0 }).await.unwrap();
        assert_eq!(first.as_ptr(), second.as_ptr());
        assert_eq!(snapshot.page(Route::Overview { page: 1 }).await, None);
        assert_eq!(snapshot.pages.lock().await.by_route.len(), 1);
    }

    #[test]
    fn the_kept_pages_stay_within_their_limit() {
        let mut pages = Pages::default();
        let html = Bytes::from(vec![0; MAX_PAGE_BYTES / 3]);
        for page in 0..10 {
            pages.keep(Route::Overview { page }, html.clone());
            assert!((1..=3).contains(&pages.by_route.len()));
        }
    }

    #[tokio::test]
    async fn a_warning_is_shown_and_only_a_grave_problem_casts_doubt_on_the_report() {
        for (key, is_grave) in [
            (ProblemKey::BehindPeers, false),
            (ProblemKey::BitcoinNode, true),
        ] {
            let snapshot = snapshot(&[(key, "the node <says> so")]);
            assert_eq!(snapshot.grave_problem().is_some(), is_grave);
            let html = snapshot.page(Route::Overview { page: 0 }).await.unwrap();
            let html = str::from_utf8(&html).unwrap();
            assert!(html.contains("The node &lt;says&gt; so."), "{html}");
            assert_eq!(html.contains("may be out of date"), is_grave);
            let json: serde_json::Value = serde_json::from_slice(&snapshot.json).unwrap();
            assert_eq!(json["problems"][key.to_string()], "the node <says> so");
        }
    }
}
