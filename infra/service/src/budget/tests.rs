use super::*;
use crate::client::TokenDigest;

const TOTAL: usize = 100;
const SHARE: usize = 25;
/// The only client that has a token.
const WITH_TOKEN: u8 = 255;

/// A budget whose holders are their clients' numbers, and a clock.
struct Rig {
    budget: Budget<u8>,
    now: Instant,
    buffers: usize,
}

impl Rig {
    fn new() -> Self {
        Self {
            budget: Budget::new(TOTAL, SHARE),
            now: Instant::now(),
            buffers: 1_000,
        }
    }

    /// Claims a buffer that others may read too, and returns the clients that were evicted.
    fn read(&mut self, client: u8, buffer: usize, bytes: usize) -> Result<Vec<u8>, Shortage> {
        let address = Client::of([192, 0, 2, client].into());
        let claim = Claim {
            client: match client {
                WITH_TOKEN => address.with_token(TokenDigest([1; 32])),
                _ => address,
            },
            buffer: BufferId(buffer),
            bytes,
        };
        let (_, evicted) = self.budget.grant(claim, client, self.now)?;
        Ok(evicted)
    }

    /// Claims a new buffer.
    fn claim(&mut self, client: u8, bytes: usize) -> Result<Vec<u8>, Shortage> {
        self.buffers += 1;
        self.read(client, self.buffers, bytes)
    }

    fn let_all_fall_due(&mut self) {
        self.now += 2 * GRACE;
    }

    fn used(&self) -> usize {
        bytes_of(self.budget.grants.values().map(|grant| &grant.claim))
    }
}

#[test]
fn a_client_is_held_to_its_share_and_a_release_makes_room() {
    let mut rig = Rig::new();
    assert_eq!(rig.claim(1, 20), Ok(vec![]));
    assert_eq!(rig.claim(1, 5), Ok(vec![]));
    assert_eq!(rig.claim(1, 1), Err(Shortage::OfClient));
    assert_eq!(rig.claim(2, 25), Ok(vec![]));
    rig.budget.release(GrantId(0));
    assert_eq!(rig.claim(1, 20), Ok(vec![]));
}

#[test]
fn an_overdue_transfer_stays_while_there_is_room_and_yields_to_its_own_client() {
    let mut rig = Rig::new();
    rig.claim(1, 20).unwrap();
    rig.claim(2, 20).unwrap();
    rig.let_all_fall_due();
    assert_eq!(rig.claim(1, 5), Ok(vec![]));
    assert_eq!(rig.claim(1, 5), Ok(vec![1]));
    assert_eq!(rig.used(), 30);
}

#[test]
fn a_modest_client_displaces_the_greediest_and_an_equal_one_displaces_nobody() {
    let mut rig = Rig::new();
    for (client, bytes) in [(1, 20), (2, 25), (3, 20), (4, 20), (5, 15)] {
        rig.claim(client, bytes).unwrap();
    }
    assert_eq!(rig.claim(6, 25), Err(Shortage::OfServer));
    assert_eq!(rig.used(), TOTAL);
    assert_eq!(rig.claim(6, 10), Ok(vec![2]));
}

#[test]
fn many_small_holders_yield_once_they_are_overdue() {
    let mut rig = Rig::new();
    for client in 0..100 {
        rig.claim(client, 1).unwrap();
    }
    assert_eq!(rig.claim(200, 10), Err(Shortage::OfServer));
    rig.let_all_fall_due();
    assert!(rig.claim(200, 10).is_ok());
}

#[test]
fn a_large_transfer_has_more_time() {
    let mut rig = Rig::new();
    rig.claim(1, 10 * BYTES_PER_SECOND).unwrap();
    rig.now += GRACE + Duration::from_secs(9);
    assert_eq!(rig.claim(1, 1), Err(Shortage::OfClient));
    rig.now += Duration::from_secs(1);
    assert_eq!(rig.claim(1, 1), Ok(vec![1]));
}

#[test]
fn any_number_may_read_one_buffer_of_any_size_but_only_two_such_fit() {
    let mut rig = Rig::new();
    for reader in 0..200 {
        assert_eq!(rig.read(reader % 20, 1, 10 * TOTAL), Ok(vec![]));
    }
    assert_eq!(rig.read(30, 2, 10 * TOTAL), Ok(vec![]));
    assert_eq!(rig.read(31, 3, 10 * TOTAL), Err(Shortage::OfServer));
}

#[test]
fn a_slow_reader_stays_while_its_buffer_has_a_timely_one() {
    let mut rig = Rig::new();
    rig.read(1, 1, 50).unwrap();
    rig.read(2, 2, 50).unwrap();
    rig.let_all_fall_due();
    rig.read(3, 1, 50).unwrap();
    assert_eq!(rig.claim(4, 10), Ok(vec![2]));
}

#[test]
fn no_order_of_claims_passes_the_total_and_no_refusal_changes_anything() {
    let mut rig = Rig::new();
    let mut random = fastrand::Rng::with_seed(1);
    let mut refusals = 0;
    let mut evictions = 0;
    for _ in 0..5_000 {
        let before = rig.budget.grants.len();
        let client = random.u8(..8);
        let outcome = match random.usize(..20) {
            shared @ ..4 => rig.read(client, shared, 3 + 20 * shared),
            _ => rig.claim(client, random.usize(1..30)),
        };
        match outcome {
            Ok(evicted) => evictions += evicted.len(),
            Err(_) => {
                refusals += 1;
                assert_eq!(rig.budget.grants.len(), before);
            }
        }
        assert!(rig.used() <= TOTAL);
        rig.now += Duration::from_millis(random.u64(..200));
    }
    assert!(refusals > 100 && evictions > 100);
}

#[test]
fn a_token_displaces_strangers_that_hold_less_and_none_of_them_displaces_it() {
    let mut rig = Rig::new();
    for stranger in 0..20 {
        assert_eq!(rig.claim(stranger, 5), Ok(vec![]));
    }
    assert_eq!(rig.claim(WITH_TOKEN, 25), Ok(vec![0, 1, 2, 3, 4]));
    assert_eq!(rig.claim(20, 5), Err(Shortage::OfServer));
}
