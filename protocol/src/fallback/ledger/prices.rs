//! What a challenge or a roll call must pay a member, from the fees of recent blocks.

use bitcoin::{Amount, TxOut};

use super::Ledger;
use crate::{Height, MemberIndex, Refusal, Tag};

impl Ledger {
    /// What a challenge that names `fee_height` must pay each member.
    pub fn stipend(&self, fee_height: Height) -> Option<Amount> {
        self.price(self.rules().stipend_vbytes, fee_height)
    }

    /// What `size_vbytes` cost at the rate of the blocks that end at `fee_height`.
    pub(super) fn price(&self, size_vbytes: u16, fee_height: Height) -> Option<Amount> {
        let rules = self.rules();
        let window = self.blocks[..=self.position(fee_height)?]
            .iter()
            .rev()
            .take(rules.fee_blocks.into());
        let mut fees = 0u64;
        let mut vbytes = 0u64;
        for block in window {
            fees = fees.saturating_add(block.fees.to_sat());
            vbytes = vbytes.saturating_add(block.vbytes);
        }
        // Every auditor must reach the same amount, so the rate is whole sat/vB, rounded up.
        let rate = fees
            .div_ceil(vbytes.max(1))
            .max(rules.floor_sat_per_vbyte.into());
        Some(Amount::from_sat(rate.saturating_mul(size_vbytes.into())))
    }

    /// Like [`Self::price`], if a record in the next block may name `fee_height`.
    pub(super) fn recent_price(
        &self,
        size_vbytes: u16,
        fee_height: Height,
    ) -> Result<Amount, Refusal> {
        let age = self.rules().max_fee_age;
        if self.next_height().since(fee_height) <= age.into()
            && let Some(price) = self.price(size_vbytes, fee_height)
        {
            return Ok(price);
        }
        let message = format!("block {fee_height} is not among the committee's last {age} blocks");
        Err(Refusal::new(Tag::FeeBlockInvalid, message))
    }

    /// The fee height that a draft names. It is confirmed, so that no reorganisation changes the
    /// price.
    pub(super) fn draft_fee_height(&self) -> Height {
        self.confirmed_height()
            .max(self.committee.terms().start_height)
    }

    pub(super) fn payment(&self, member: MemberIndex, value: Amount) -> TxOut {
        TxOut {
            value,
            script_pubkey: self.committee.member(member).identity.wallet_script(),
        }
    }
}
