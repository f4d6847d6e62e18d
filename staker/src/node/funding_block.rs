//! Finding out whether a bond was funded in time, wherever its coins are by now.

use covenant_chain::ChainError;
use covenant_protocol::{Bond, Height};

use super::history::{History, LookupError};
use crate::rules::status::search::{Lack, Unanswered};
use crate::rules::verification::FundingWindow;
use crate::{Place, StakerError};

/// The search for one bond's funding, on a chain that is at `tip`.
pub(super) struct FundingSearch<'a> {
    pub(super) history: &'a History<'a>,
    pub(super) bond: &'a Bond,
    pub(super) window: FundingWindow,
    /// The committee's first block. Hardly any bond is older.
    pub(super) start: Height,
    pub(super) tip: Height,
}

impl FundingSearch<'_> {
    /// Returns the block that holds the funding, or one that gives the same verdict. `None` if no
    /// block has funded the bond in time.
    pub(super) async fn run(
        &self,
        mut progress: impl FnMut(Height),
    ) -> Result<Option<Height>, StakerError> {
        let first = self.window.first.unwrap_or(self.start);
        let likely = first..=self.window.last.min(self.tip);
        let found = self.history.funded_at(self.bond, likely, &mut progress);
        let gap = match found.await {
            Ok(Some(height)) => return Ok(Some(height)),
            Ok(None) if self.window.first.is_some() => return Ok(None),
            // The bond may be older than its committee's first block.
            Ok(None) => None,
            Err(error) => Some(missing_block(error)?),
        };
        match (self.infer(progress).await, gap) {
            (Ok(Inference::NotFunded), _) => Ok(None),
            (Ok(Inference::Late(height)), _) => Ok(Some(height)),
            // A roster's window also has a first block, which only the funding's own block proves.
            (Ok(Inference::NotLate), Some(gap)) if self.window.first.is_some() => {
                Err(self.window.cannot_tell(gap).into())
            }
            (Ok(Inference::NotLate), _) => Ok(Some(self.window.last)),
            (Err(error), _) => Err(self.window.cannot_tell(missing_block(error)?).into()),
        }
    }

    /// Judges by later blocks, which a pruned node is likelier to have: a bond that has been spent
    /// was funded, and it was not funded late unless a block after the deadline holds the funding.
    async fn infer(&self, mut progress: impl FnMut(Height)) -> Result<Inference, StakerError> {
        let history = self.history;
        let status = match history.look_up(self.bond, Height(0), &mut progress).await {
            Err(LookupError::Unanswered(Unanswered::Lacking(Lack::Pruned(height)))) => {
                return Err(ChainError::Pruned(height).into());
            }
            status => status?,
        };
        let Some(seen) = status.since_height else {
            return Ok(Inference::NotFunded);
        };
        if status.state == Place::Voided {
            return Ok(Inference::NotFunded);
        }
        let last = self.window.last;
        if seen <= last {
            return Ok(Inference::NotLate);
        }
        let late_blocks = last.next()..=seen;
        let funded = history.funded_at(self.bond, late_blocks, progress).await?;
        Ok(match funded {
            Some(height) if height > last => Inference::Late(height),
            _ => Inference::NotLate,
        })
    }
}

enum Inference {
    NotFunded,
    NotLate,
    Late(Height),
}

/// The block that the node lacks, if that is the error. Any other error is handed back.
fn missing_block(error: StakerError) -> Result<Height, StakerError> {
    match error {
        StakerError::Chain(ChainError::Pruned(height) | ChainError::NotDownloaded(height)) => {
            Ok(height)
        }
        other => Err(other),
    }
}
