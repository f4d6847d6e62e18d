//! The staker: it asks, verifies against its own view of the chain, and has the referee spend what it accepts.

use bitcoin::hashes::Hash;
use bitcoin::{Amount, Network, OutPoint, ScriptBuf, TxOut, Txid};
use covenant_protocol::fallback::Evidence;
use covenant_protocol::{BondKind, Lock, Package, Request};

use super::chain::{View, spending};
use super::hub::Hub;
use super::{Stage, plan};

struct Order {
    request: Request,
    /// The last package that it looked at.
    seen: Option<Package>,
    verified: bool,
}

pub(super) struct Staker {
    orders: Vec<Order>,
    view: View,
}

impl Staker {
    pub(super) fn new(stage: &mut Stage<'_>) -> Self {
        Self {
            orders: Vec::new(),
            view: View::new(stage),
        }
    }

    pub(super) fn requests(&self) -> usize {
        self.orders.len()
    }

    pub(super) fn holds_latest(&self) -> bool {
        self.orders.last().is_some_and(|order| order.verified)
    }

    pub(super) fn request(&mut self, stage: &mut Stage<'_>, hub: &mut Hub) {
        let run = &mut *stage.run;
        let policy = &stage.committee.terms().policy;
        let delegated = run.chance(25);
        let amount_sat = run.dice.u64(1_000_000..100_000_000);
        let stake_output = run.dice.u16(..2);
        let outputs = vec![
            TxOut {
                value: Amount::from_sat(amount_sat),
                script_pubkey: ScriptBuf::new_p2a()
            };
            2
        ];
        let request = Request {
            committee: stage.committee.id(),
            network: Network::Regtest,
            kind: if delegated {
                BondKind::Delegated
            } else {
                BondKind::Validator
            },
            slash_rate: policy.slash_rate.filter(|_| delegated),
            validator: plan::validator().public(),
            owner: if delegated || run.dice.bool() {
                plan::owner()
            } else {
                plan::validator()
            }
            .public(),
            amount_sat,
            lock: if run.chance(70) {
                Lock::Blocks(run.dice.u16(20..))
            } else {
                Lock::Until(plan::START.plus(run.dice.u32(1_000..60_000)))
            },
            unbonding_blocks: run.dice.u16(10..4_000),
            fee_sat: run.dice.u32(1_000..=10_000),
            funding: spending(
                OutPoint::new(Txid::from_byte_array(run.bytes()), 0),
                outputs,
            ),
            stake_output,
        };
        stage.referee.admit(&request);
        self.orders.push(Order {
            request: request.clone(),
            seen: None,
            verified: false,
        });
        hub.accept(stage, request);
    }

    pub(super) fn collect(&mut self, stage: &mut Stage<'_>, hub: &Hub) {
        for (order, (_, stored)) in self
            .orders
            .iter_mut()
            .zip(&hub.store)
            .filter(|(order, _)| !order.verified)
        {
            let Some(mut package) = stored.clone() else {
                continue;
            };
            if hub.rogue && stage.run.strikes("forged package", 50) {
                stage.forge_package(&mut package, &hub.store);
            }
            if order.seen.replace(package.clone()).as_ref() == Some(&package) {
                continue;
            }
            self.view.sync(&stage.chain);
            let evidence = Evidence {
                ledger: &self.view.ledger,
                funded: None,
                spent: false,
            };
            match package
                .check_answers(&order.request)
                .and_then(|()| package.verify(&stage.committee, Some(&evidence)))
            {
                Ok(verified) => {
                    stage.referee.check_package(
                        stage.run,
                        &order.request,
                        &verified,
                        &self.view.ledger,
                    );
                    order.verified = true;
                }
                Err(refusal) => stage.run.note("package refused", refusal.tag.as_str()),
            }
        }
    }
}
