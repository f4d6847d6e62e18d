//! Keeps a root on Bitcoin for the window in use and for the next, and the BLS key if the chain needs one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use covenant_chain::{Follower, Post, PostState, Poster};
use covenant_finality::{ConsumerHeight, Registry, Window};
use covenant_protocol::Height;

use super::{RootStatus, Validator};
use crate::{GadgetError, notes};

const DUTY: &str = "posting roots";
/// The blocks in which a root that is needed now, and the next window's, rise to the fee cap.
const URGENT_BLOCKS: u32 = 12;
const AHEAD_BLOCKS: u32 = 72;

pub(super) async fn post(
    validator: &Validator,
    poster: Option<&mut (Follower<Registry>, Poster)>,
    poll_interval: Duration,
) {
    let Some((follower, poster)) = poster else {
        return validator.troubles.set(
            DUTY,
            Some("no Bitcoin node is configured, so votes count only while earlier roots last"),
        );
    };
    let mut duty = Duty {
        validator,
        follower,
        poster,
        deadlines: BTreeMap::new(),
        shown: None,
        key_deadline: Height(0),
    };
    loop {
        validator.troubles.set(DUTY, duty.step().await.err());
        tokio::time::sleep(poll_interval).await;
    }
}

struct Duty<'a> {
    validator: &'a Validator,
    follower: &'a mut Follower<Registry>,
    poster: &'a mut Poster,
    deadlines: BTreeMap<Window, Height>,
    shown: Option<(Vec<RootStatus>, u64)>,
    key_deadline: Height,
}

impl Duty<'_> {
    async fn step(&mut self) -> Result<(), GadgetError> {
        let validator = self.validator;
        let tip = self.follower.sync(|_, _| ()).await?.height;
        let consumer = &validator.consumer;
        let key = validator.key.public();
        let standing = *validator.standing.borrow();
        validator.chain.send_replace(covenant_service::ChainGauges {
            height: Some(tip),
            synced_at: Some(std::time::Instant::now()),
            reserve_sat: Some(self.follower.wallet().balance().to_sat()),
            deadline: self.deadlines.values().copied().min(),
        });
        let registry = self.follower.ledger();
        if consumer.timestamps.is_some() {
            validator.registry.send_if_modified(|shown| {
                shown
                    .replace(Arc::clone(registry))
                    .is_none_or(|before| !Arc::ptr_eq(&before, registry))
            });
        }
        if let Some(endorser) = validator
            .endorser
            .as_ref()
            .filter(|_| !registry.has_bls_key(key))
        {
            if self.key_deadline <= tip {
                self.key_deadline = tip.plus(URGENT_BLOCKS);
            }
            self.poster.add(Post::new(
                endorser.record().clone(),
                self.key_deadline,
                None,
            ));
        }
        let Some(next) = standing.next else {
            return Ok(());
        };
        let present = consumer.window(standing.decided.unwrap_or(next).max(next));
        // A finality node that lags may need an old window's root, but cannot make us pay for one without a vote.
        let awaited = validator
            .awaited
            .borrow()
            .values()
            .min()
            .map(|&height| consumer.window(height));
        let windows: BTreeSet<_> = [present, Window(present.0 + 1)]
            .into_iter()
            .chain(awaited)
            .collect();
        self.deadlines
            .retain(|window, deadline| windows.contains(window) && *deadline > tip);

        let mut roots = Vec::new();
        let mut outcome = Ok(());
        for window in windows {
            let tree = validator.tree(window).await;
            let registry = self.follower.ledger();
            let posted = registry.posted(key, window);
            match posted {
                Some((root, height)) if root != tree.root() => {
                    outcome = Err(GadgetError::Stuck(format!(
                        "block {height} holds another root of this key for window {window}, so its votes there will not count; someone else has the key"
                    )));
                }
                Some(_) => _ = self.deadlines.remove(&window),
                None => {
                    let blocks = if window > present {
                        AHEAD_BLOCKS
                    } else {
                        URGENT_BLOCKS
                    };
                    let deadline = *self.deadlines.entry(window).or_insert(tip.plus(blocks));
                    self.poster
                        .add(Post::new(tree.record(&validator.key), deadline, None));
                }
            }
            let first_height = ConsumerHeight(window.0 << consumer.tree_depth);
            let last_height = first_height.plus(consumer.window_heights() - 1);
            roots.push(RootStatus {
                window,
                first_height,
                last_height,
                posted_in: posted.map(|(_, height)| height),
                confirmed: registry.root(key, window) == Some(tree.root()),
            });
        }
        for report in self.poster.drive(self.follower).await? {
            if let PostState::Stuck(error) = report.state {
                outcome = outcome.and(Err(error.into()));
            }
        }

        let ahead = roots
            .iter()
            .skip_while(|root| root.window < present)
            .take_while(|root| root.confirmed)
            .last();
        let covered = ahead.map_or(0, |root| root.last_height.next().minus(next.0).0);
        let reserve_sat = self.follower.wallet().balance().to_sat();
        validator.update(|standing| standing.covered = Some(covered));
        let now = (roots, reserve_sat);
        if self.shown.as_ref() != Some(&now) {
            notes::write(validator.log.db.pool(), "roots", &now).await?;
            self.shown = Some(now);
        }
        outcome
    }
}
