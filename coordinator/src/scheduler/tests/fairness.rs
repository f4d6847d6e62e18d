//! The order in which clients are served.

use std::collections::BTreeMap;

use super::*;

/// A leader that runs one attempt at a time, and who has sent each of its requests.
struct Callers {
    rig: Rig,
    senders: BTreeMap<RequestId, Caller<u8>>,
}

impl Callers {
    fn new() -> Self {
        let limits = Limits {
            max_pending: 400,
            max_client_pending: 40,
            max_attempts: 1,
            ..LIMITS
        };
        Self {
            rig: Rig::with(committee(), limits),
            senders: BTreeMap::new(),
        }
    }

    /// Sends `count` requests, and returns how many are accepted.
    fn send(&mut self, caller: Caller<u8>, count: usize) -> usize {
        let before = self.senders.len();
        for _ in 0..count {
            let request = self.rig.request();
            if let Ok(id) = self.rig.submit_as(request, caller) {
                self.senders.insert(id, caller);
            }
        }
        self.senders.len() - before
    }

    /// Waits for the next attempt.
    fn next_attempt(&mut self) -> Attempt {
        loop {
            for action in self.rig.actions() {
                if let Action::StartAttempt(attempt) = action {
                    return attempt;
                }
            }
            self.rig.wake();
        }
    }

    /// Signs the next request, and returns who sent it.
    fn serve(&mut self) -> Caller<u8> {
        let attempt = self.next_attempt();
        self.rig.sign(&attempt);
        self.rig.scheduler.handle_ended(attempt.request_id);
        self.senders[&attempt.request_id]
    }

    fn serve_many<const N: usize>(&mut self) -> [Caller<u8>; N] {
        [(); N].map(|()| self.serve())
    }
}

const ONE: Caller<u8> = Caller::Anonymous(1);
const TWO: Caller<u8> = Caller::Anonymous(2);
const THREE: Caller<u8> = Caller::Anonymous(3);

#[test]
fn clients_are_served_in_turn_however_many_requests_each_has() {
    let mut callers = Callers::new();
    callers.send(ONE, 4);
    callers.send(TWO, 1);
    callers.send(THREE, 2);
    assert_eq!(
        callers.serve_many(),
        [ONE, TWO, THREE, ONE, THREE, ONE, ONE]
    );
}

#[test]
fn tokens_are_served_first_and_in_turn_among_themselves() {
    let mut callers = Callers::new();
    let [first, second] = [1, 2].map(Caller::Token);
    callers.send(ONE, 2);
    callers.send(first, 3);
    callers.send(second, 1);
    assert_eq!(
        callers.serve_many(),
        [first, second, first, first, ONE, ONE]
    );
}

#[test]
fn a_newcomer_waits_for_one_attempt_of_each_of_ten_flooding_clients() {
    let mut callers = Callers::new();
    let flooders = (0..10).map(Caller::Anonymous);
    for flooder in flooders.clone().cycle().take(1_000) {
        callers.send(flooder, 1);
    }
    let _under_way: [_; 7] = callers.serve_many();

    let newcomer = Caller::Anonymous(10);
    assert_eq!(callers.send(newcomer, 1), 1);
    let mut attempts_before = 0;
    while callers.serve() != newcomer {
        attempts_before += 1;
        for flooder in flooders.clone() {
            callers.send(flooder, 1);
        }
    }
    assert_eq!(attempts_before, 10);
}

#[test]
fn a_client_that_leaves_and_comes_back_gets_no_extra_turn() {
    let mut callers = Callers::new();
    callers.send(ONE, 1);
    callers.send(TWO, 5);
    for _ in 0..5 {
        assert_eq!(callers.serve(), ONE);
        callers.send(ONE, 1);
        assert_eq!(callers.serve(), TWO);
    }
}

#[test]
fn a_failed_attempt_uses_a_turn_and_its_retry_needs_another() {
    let mut callers = Callers::new();
    callers.send(ONE, 3);
    callers.send(TWO, 3);
    let mut order = Vec::new();
    for _ in 0..8 {
        let attempt = callers.next_attempt();
        order.push(callers.senders[&attempt.request_id]);
        callers.rig.fail(&attempt, C);
        // Every pause is over before the next choice.
        callers.rig.now += Duration::from_secs(20);
    }
    assert_eq!(order, [ONE, TWO].repeat(4));
}

#[test]
fn stored_requests_keep_their_callers_shares_and_turns() {
    let mut callers = Callers::new();
    let token = Caller::Token(1);
    for caller in [vec![ONE; 40], vec![TWO, token]].concat() {
        let request = callers.rig.request();
        let id = request.id();
        let rig = &mut callers.rig;
        rig.scheduler
            .handle_stored_request(rig.now, id, request, Some(caller));
        callers.senders.insert(id, caller);
    }
    assert_eq!(callers.send(ONE, 1), 0);
    assert_eq!(callers.serve_many(), [token, ONE, TWO, ONE]);
}
