//! The HTML pages, and the parts that they share. `maud` escapes all text.

mod challenge;
mod member;
mod overview;
mod roll_call;
mod rules;

use bitcoin::Txid;
use covenant_protocol::{Height, MemberName};
use maud::{DOCTYPE, Markup, html};

use crate::Report;
use crate::snapshot::Snapshot;

pub(crate) const STYLE: &str = include_str!("style.css");

/// How many items of a long list one page shows.
const PAGE_LENGTH: usize = 20;

/// The parts of a page that differ from route to route.
pub(crate) struct Page {
    title: String,
    body: Markup,
}

/// Names a page.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) enum Route {
    Overview { page: usize },
    Member { name: String, page: usize },
    Challenge(Txid),
    RollCalls { page: usize },
    RollCall(Txid),
    Rules,
}

impl Route {
    /// The page, if `report` has it.
    pub(crate) fn render(&self, report: &Report) -> Option<Page> {
        match self {
            Self::Overview { page } => overview::overview(report, *page),
            Self::Member { name, page } => member::member(report, name, *page),
            Self::Challenge(txid) => challenge::challenge(report, *txid),
            Self::RollCalls { page } => roll_call::roll_calls(report, *page),
            Self::RollCall(txid) => roll_call::roll_call(report, *txid),
            Self::Rules => Some(rules::rules(report)),
        }
    }
}

/// Puts a page in the frame that all pages share.
pub(crate) fn frame(snapshot: &Snapshot, page: &Page) -> Markup {
    let report = &snapshot.report;
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="refresh" content="30";
                title { (page.title) " · covenant audit" }
                base href=(snapshot.links.root);
                link rel="stylesheet" href="style.css";
                link rel="icon" href="data:,";
            }
            body {
                header {
                    a.home href="." { "covenant audit" }
                    span { (report.network) " · block " span #height { (report.height) } }
                }
                main {
                    @if !snapshot.problems.is_empty() {
                        p.notice role="alert" {
                            @for problem in snapshot.problems.values() { (sentence(problem)) " " }
                            @if snapshot.grave_problem().is_some() { "This page may be out of date." }
                        }
                    }
                    @if let Some(end) = report.end_height {
                        p.notice { "This committee is retired. A bond that is funded after block " (end) " never counts." }
                    }
                    (page.body)
                }
                footer {
                    "Committee " code { (report.committee) }
                    " · " a href="rules" { "Rules of format " (report.committee_format) }
                    " · " a href="audit.json" { "JSON" }
                    @for other in snapshot.links.others.iter() {
                        " · " a href={ "/" (other) "/" } { "Committee " (short_id(other)) }
                    }
                }
            }
        }
    }
}

/// A problem with a capital and a full stop.
fn sentence(problem: &str) -> String {
    let mut chars = problem.chars();
    let first = chars.next().unwrap_or(' ').to_uppercase();
    format!("{first}{}.", chars.as_str())
}

pub(crate) fn not_found() -> Page {
    Page {
        title: "Not found".into(),
        body: html! {
            h1 { "Not found" }
            p { "This audit has no such page, member, challenge or roll call." }
        },
    }
}

/// A state or verdict, coloured by its class and spelled out for those who see no colour.
fn badge(word: &str) -> Markup {
    html! { span class={ "badge " (word) } { (word.replace('_', " ")) } }
}

fn member_link(name: &MemberName) -> Markup {
    html! { a href={ "members/" (name) } { (name) } }
}

/// A record that asks members to answer on Bitcoin, and that has a page.
#[derive(Clone, Copy)]
enum Summons {
    Challenge(Txid),
    RollCall(Txid),
}

impl Summons {
    fn kind(self) -> &'static str {
        match self {
            Self::Challenge(_) => "challenge",
            Self::RollCall(_) => "roll call",
        }
    }

    fn path(self) -> String {
        match self {
            Self::Challenge(txid) => format!("challenges/{txid}"),
            Self::RollCall(txid) => format!("roll-calls/{txid}"),
        }
    }

    fn link(self) -> Markup {
        let (Self::Challenge(txid) | Self::RollCall(txid)) = self;
        html! { a href=(self.path()) { (short_id(txid)) } }
    }

    /// The link, after a word that says what it leads to.
    fn named_link(self) -> Markup {
        html! { (self.kind()) " " (self.link()) }
    }
}

/// The window from the block `after` to the block `last`, filled as far as `reached`.
fn window_progress(name: &str, after: Height, last: Height, reached: Height) -> Markup {
    html! {
        label {
            (name) " " small { (after.next()) "–" (last) }
            progress max=(last.since(after)) value=(reached.min(last).since(after)) {}
        }
    }
}

/// Events by their blocks. Those after `tip` are drawn as still to come.
fn timeline(events: &[(Height, Markup)], tip: Height) -> Markup {
    html! {
        ol.timeline {
            @for (height, text) in events {
                li.ahead[*height > tip] { b { (height) } div { (text) } }
            }
        }
    }
}

/// The first digits of a hash.
fn short_id(id: impl ToString) -> Markup {
    html! { code { (id.to_string()[..12]) "…" } }
}

fn transactions(txids: &[Txid]) -> Markup {
    html! { @for txid in txids { code.txid { (txid) } } }
}

/// One page of `items`, which are newest first, and the links to its neighbours. `None` past the
/// end.
fn paged<'a, T>(path: &str, items: &'a [T], page: usize) -> Option<(&'a [T], Markup)> {
    let shown = match items.chunks(PAGE_LENGTH).nth(page) {
        Some(shown) => shown,
        // An empty list still has a first page.
        None if page == 0 => &[],
        None => return None,
    };
    let links = html! {
        nav {
            @if page > 0 { a href={ (path) "?page=" (page - 1) } { "Newer" } }
            @if (page + 1) * PAGE_LENGTH < items.len() { a href={ (path) "?page=" (page + 1) } { "Older" } }
        }
    };
    Some((shown, links))
}
