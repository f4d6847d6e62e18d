//! The staker: it asks, verifies against its own view of the chain, and has the referee spend what
//! it accepts.

use bitcoin::{Amount, Network, ScriptBuf, TxOut};
use covenant_coordinator::scheduler::{Caller, RequestEnd};
use covenant_protocol::fallback::Evidence;
use covenant_protocol::{BondKind, Lock, Package, Request, RequestId, Tag};

use super::chain::{spending, strangers_coin};
use super::coordinator::Coordinator;
use super::env::Env;
use super::setup;
use super::view::View;

#[derive(PartialEq)]
enum Progress {
    Waiting,
    Verified,
    /// Its lock has come too near.
    Expired,
}

struct Order {
    id: RequestId,
    request: Request,
    /// The last package that the staker looked at.
    seen: Option<Package>,
    progress: Progress,
}

pub(super) struct Staker {
    pub(super) caller: Caller<u8>,
    orders: Vec<Order>,
    view: View,
}

pub(super) fn draw_request(env: &mut Env<'_>, lock: Lock) -> Request {
    let run = &mut *env.run;
    let is_delegated = run.chance(25);
    let owner = if is_delegated || run.dice.bool() {
        setup::owner()
    } else {
        setup::validator()
    };
    let amount = Amount::from_sat(run.dice.u64(1_000_000..100_000_000));
    let output = TxOut {
        value: amount,
        script_pubkey: ScriptBuf::new_p2a(),
    };
    let (kind, slash_rate) = if is_delegated {
        (BondKind::Delegated, env.committee.terms().policy.slash_rate)
    } else {
        (BondKind::Validator, None)
    };
    Request {
        committee: env.committee.id(),
        network: Network::Regtest,
        kind,
        slash_rate,
        validator: setup::validator().public(),
        owner: owner.public(),
        amount_sat: amount.to_sat(),
        lock,
        unbonding_blocks: run.dice.u16(10..4_000),
        fee_sat: run.dice.u32(1_000..=10_000),
        funding: spending(strangers_coin(run), vec![output; 2]),
        stake_output: run.dice.u16(..2),
    }
}

impl Staker {
    pub(super) fn new(env: &mut Env<'_>) -> Self {
        Self {
            caller: if env.run.chance(30) {
                Caller::Token(0)
            } else {
                Caller::Anonymous(0)
            },
            orders: Vec::new(),
            view: View::new(env),
        }
    }

    pub(super) fn requests(&self) -> usize {
        self.orders.len()
    }

    pub(super) fn holds_latest(&self) -> bool {
        self.orders
            .last()
            .is_some_and(|order| order.progress == Progress::Verified)
    }

    pub(super) fn latest(&self) -> RequestId {
        self.orders.last().expect("it has made a request").id
    }

    /// Asks for a bond, whose lock may be to a height that soon comes too near.
    pub(super) fn request_any(&mut self, env: &mut Env<'_>, coordinator: &mut Coordinator) {
        if env.run.chance(90) {
            self.request_lasting(env, coordinator);
            return;
        }
        let blocks = env.committee.terms().policy.min_lock_blocks + env.run.dice.u32(..8);
        let lock = Lock::Until(env.chain.tip().height.plus(blocks));
        self.request(env, coordinator, lock);
    }

    /// Asks for a bond that stays within the policy for as long as the run lasts.
    pub(super) fn request_lasting(&mut self, env: &mut Env<'_>, coordinator: &mut Coordinator) {
        let lock = if env.run.chance(70) {
            Lock::Blocks(env.run.dice.u16(20..))
        } else {
            Lock::Until(setup::START.plus(env.run.dice.u32(1_000..60_000)))
        };
        self.request(env, coordinator, lock);
    }

    fn request(&mut self, env: &mut Env<'_>, coordinator: &mut Coordinator, lock: Lock) {
        let request = draw_request(env, lock);
        env.referee.admit(&request);
        self.orders.push(Order {
            id: request.id(),
            request,
            seen: None,
            progress: Progress::Waiting,
        });
        self.collect(env, coordinator);
    }

    /// Sends every open request again, and looks at the answers.
    pub(super) fn collect(&mut self, env: &mut Env<'_>, coordinator: &mut Coordinator) {
        for order in &mut self.orders {
            if order.progress != Progress::Waiting {
                continue;
            }
            if let Err(tag) = coordinator.accept(env, order.id, &order.request, self.caller) {
                env.run.note("request turned away", tag.as_str());
                if tag == Tag::LockTooShort {
                    order.progress = Progress::Expired;
                }
            }
            match coordinator.end(order.id) {
                None => {}
                Some(RequestEnd::Refused(_)) => {
                    env.run.note("request expired", ());
                    order.progress = Progress::Expired;
                }
                Some(RequestEnd::Signed(package)) => {
                    let mut package = Package::clone(package);
                    if coordinator.is_rogue && env.run.strikes("forged package", 50) {
                        env.forge_package(&mut package, &coordinator.packages());
                    }
                    order.verify(env, &mut self.view, package);
                }
            }
        }
    }
}

impl Order {
    fn verify(&mut self, env: &mut Env<'_>, view: &mut View, package: Package) {
        // Verifying is dear, so each package gets one look.
        if self.seen.as_ref() == Some(&package) {
            return;
        }
        let package = self.seen.insert(package);
        view.sync(&env.chain);
        let evidence = Evidence {
            ledger: &view.ledger,
            funded: None,
            spent: false,
        };
        let answers = package.check_answers(&self.request);
        match answers.and_then(|()| package.verify(&env.committee, Some(&evidence))) {
            Ok(verified) => {
                env.referee
                    .check_package(env.run, &self.request, &verified, &view.ledger);
                self.progress = Progress::Verified;
            }
            Err(refusal) => env.run.note("package refused", refusal.tag.as_str()),
        }
    }
}
