//! How far a finality node has come.

use std::sync::Arc;

use covenant_finality::timestamping::{Standing, Term};
use covenant_finality::{Consumer, ConsumerHeight};
use covenant_protocol::Height;
use covenant_store::{Database, StoreError};

use super::{HALTED_NOTE, finals};
use crate::api::Final;
use crate::node::collector::VoteScope;
use crate::{FinalitySection, notes};

#[derive(Clone)]
pub(crate) struct FinalityState {
    /// The lowest height that is not final.
    pub(crate) next_height: ConsumerHeight,
    pub(crate) latest: Option<Final>,
    /// Why the node finalises nothing more.
    pub(crate) halted: Option<String>,
    pub(super) method: Method,
}

/// How a chain's blocks become final.
#[derive(Clone)]
pub(super) enum Method {
    /// Without timestamps, a quorum of the present stake is enough.
    Quorum,
    /// With timestamps, the fork choice decides.
    ForkChoice(ForkChoiceState),
}

/// What the fork choice last returned. It is empty until the fork choice has run.
#[derive(Clone, Default)]
pub(super) struct ForkChoiceState {
    pub(super) standing: Option<Standing>,
    /// The validators of the block after the latest final one.
    pub(super) term: Option<Arc<Term>>,
    /// The periods' last blocks that lack a timestamp, with their deadlines.
    pub(super) due: Vec<(ConsumerHeight, Height)>,
    /// The height from which a restart reads the chain again.
    pub(super) anchor_height: ConsumerHeight,
}

impl FinalityState {
    pub(super) async fn load(
        db: &Database,
        consumer: &Consumer,
        config: &FinalitySection,
    ) -> Result<Self, StoreError> {
        let latest = finals::latest(db).await?;
        let first = consumer.first_height;
        let next_height = match latest {
            Some(latest) => latest.height.next(),
            None => config.from_height.unwrap_or(first).max(first),
        };
        let method = match consumer.timestamps {
            Some(_) => Method::ForkChoice(ForkChoiceState::default()),
            None => Method::Quorum,
        };
        Ok(Self {
            next_height,
            latest,
            halted: notes::read(db, HALTED_NOTE).await?,
            method,
        })
    }

    pub(super) fn set_latest(&mut self, block: Final) {
        self.latest = Some(block);
        self.next_height = block.height.next();
    }

    pub(super) fn vote_scope(&self) -> VoteScope {
        let keep_from = match &self.method {
            Method::Quorum => self.next_height,
            Method::ForkChoice(choice) => choice.anchor_height,
        };
        VoteScope::Counting {
            next_height: self.next_height,
            keep_from,
        }
    }

    pub(super) fn fork_choice(&self) -> Option<&ForkChoiceState> {
        match &self.method {
            Method::Quorum => None,
            Method::ForkChoice(choice) => Some(choice),
        }
    }

    pub(crate) fn standing(&self) -> Option<Standing> {
        self.fork_choice()?.standing
    }

    pub(crate) fn term(&self) -> Option<&Term> {
        self.fork_choice()?.term.as_deref()
    }
}
