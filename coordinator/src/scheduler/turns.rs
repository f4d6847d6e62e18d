//! Whose turn it is: the clients that have a ready request, in the order in which they are served.
//!
//! A client joins the end of the line with its first request, and goes back there whenever one of
//! its attempts begins. So a ready request that is its client's first waits for at most one attempt
//! of each other client. Clients with a token have a line of their own, which is served first.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;

use covenant_protocol::RequestId;

use super::caller::Caller;

/// A position in the queue. Of one client's requests, the lower ones are served first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position(pub(super) u64);

/// The two lines, in the order in which they are served.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Line {
    Tokens,
    Anonymous,
}

/// A client's place among the others. Lower ones are served first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket {
    line: Line,
    number: u64,
}

/// A client that has waiting requests.
struct Client {
    /// It is kept while none of the requests is ready, so a pause neither gains nor loses a turn.
    ticket: Ticket,
    /// How many requests it has, in any phase.
    requests: usize,
    ready: BTreeMap<Position, RequestId>,
}

/// The order of service. Requests without a caller count as those of one anonymous client.
pub(super) struct Turns<C> {
    /// It has an entry only for a client with a waiting request. It is never iterated, so a
    /// simulation repeats exactly.
    clients: HashMap<Option<Caller<C>>, Client>,
    /// The clients that have a ready request.
    in_line: BTreeMap<Ticket, Option<Caller<C>>>,
    tickets_given: u64,
}

impl<C: Copy + Eq + Hash> Turns<C> {
    pub(super) fn new() -> Self {
        Self {
            clients: HashMap::new(),
            in_line: BTreeMap::new(),
            tickets_given: 0,
        }
    }

    fn next_number(&mut self) -> u64 {
        self.tickets_given += 1;
        self.tickets_given
    }

    /// Counts a new request of `caller`, which is not ready yet.
    pub(super) fn join(&mut self, caller: Option<Caller<C>>, has_token: bool) {
        let ticket = Ticket {
            line: if has_token {
                Line::Tokens
            } else {
                Line::Anonymous
            },
            number: self.next_number(),
        };
        let client = self.clients.entry(caller).or_insert(Client {
            ticket,
            requests: 0,
            ready: BTreeMap::new(),
        });
        client.requests += 1;
    }

    /// Stops counting a request that is not ready, and forgets a client that has no other.
    pub(super) fn leave(&mut self, caller: Option<Caller<C>>) {
        let Some(client) = self.clients.get_mut(&caller) else {
            return;
        };
        client.requests -= 1;
        if client.requests == 0 {
            self.clients.remove(&caller);
        }
    }

    pub(super) fn add_ready(
        &mut self,
        caller: Option<Caller<C>>,
        position: Position,
        id: RequestId,
    ) {
        let Some(client) = self.clients.get_mut(&caller) else {
            return;
        };
        client.ready.insert(position, id);
        self.in_line.insert(client.ticket, caller);
    }

    pub(super) fn remove_ready(&mut self, caller: Option<Caller<C>>, position: Position) {
        let Some(client) = self.clients.get_mut(&caller) else {
            return;
        };
        client.ready.remove(&position);
        if client.ready.is_empty() {
            self.in_line.remove(&client.ticket);
        }
    }

    /// Sends a client to the end of its line.
    pub(super) fn use_turn(&mut self, caller: Option<Caller<C>>) {
        let last = self.next_number();
        let Some(client) = self.clients.get_mut(&caller) else {
            return;
        };
        self.in_line.remove(&client.ticket);
        client.ticket.number = last;
        if !client.ready.is_empty() {
            self.in_line.insert(client.ticket, caller);
        }
    }

    pub(super) fn has_client(&self, caller: Option<Caller<C>>) -> bool {
        self.clients.contains_key(&caller)
    }

    /// The first ready request of the client whose turn it is, among those that `may_begin`.
    pub(super) fn first_ready(
        &self,
        may_begin: impl Fn(Option<Caller<C>>) -> bool,
    ) -> Option<InLine> {
        let mut in_line = self.in_line.iter();
        let (&ticket, caller) = in_line.find(|&(_, &caller)| may_begin(caller))?;
        let (&position, &id) = self.clients.get(caller)?.ready.first_key_value()?;
        Some(InLine {
            ticket,
            position,
            id,
        })
    }
}

/// A ready request, and its place. Lower ones are served first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct InLine {
    pub(super) ticket: Ticket,
    position: Position,
    pub(super) id: RequestId,
}
