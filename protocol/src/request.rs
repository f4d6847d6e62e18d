//! What a staker asks for.

use std::collections::HashSet;

use bitcoin::p2p::Magic;
use bitcoin::{Amount, Network, Transaction, consensus};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::codec::{Reader, Writer};
use crate::contract::ANCHOR_VALUE;
use crate::hash::Domain;
use crate::output::NUMS;
use crate::refusal::require;
use crate::{BondKind, CommitteeId, DecodeError, Height, PublicKey, Refusal, SlashRate, Stage};

/// No policy may admit a larger draft, so that any request fits one message and one standard
/// transaction.
pub(crate) const MAX_FUNDING_BYTES: usize = 40_000;

/// The smallest Taproot output that nodes relay.
pub(crate) const DUST_SAT: u64 = 330;

hex_bytes!(
    /// The hash of a request, which is also its bond's id.
    RequestId, 32
);

/// How long the owner must wait to take the coins back without the committee.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Lock {
    /// This many blocks after the coins confirm (BIP-68).
    Blocks(u16),
    /// Until the chain has reached this height (BIP-65).
    Until(Height),
}

impl Lock {
    /// The first tip at which a withdrawal of a coin that confirmed at `height` can enter the next
    /// block.
    pub fn free_at(self, height: Height) -> Height {
        match self {
            Self::Blocks(blocks) => height.plus(blocks).minus(1u32),
            Self::Until(end) => end,
        }
    }
}

/// The terms of one bond. With the members' keys, they determine every transaction.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Request {
    /// The committee that is asked.
    pub committee: CommitteeId,
    /// The committee's network.
    #[schema(value_type = String, example = "regtest")]
    pub network: Network,
    /// The shape of the contract.
    #[serde(default)]
    pub kind: BondKind,
    /// For a delegation, the policy's `slash_rate`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<f64>, minimum = 0.0001, maximum = 1)]
    pub slash_rate: Option<SlashRate>,
    /// The key that can slash, and unbond its own coins.
    pub validator: PublicKey,
    /// The key that withdraws, and unbonds a delegation.
    pub owner: PublicKey,
    /// The stake.
    pub amount_sat: u64,
    /// The bond's time lock.
    pub lock: Lock,
    /// The delay between unbonding and withdrawal.
    pub unbonding_blocks: u16,
    /// The fee of each pre-signed transaction.
    pub fee_sat: u32,
    /// The unsigned draft of the funding transaction, in hex.
    #[serde(with = "transaction_hex")]
    #[schema(value_type = String)]
    pub funding: Transaction,
    /// The output of the draft whose script the bond's replaces.
    pub stake_output: u16,
}

impl Request {
    /// The hash of the whole request. The same request always has the same id.
    pub fn id(&self) -> RequestId {
        let mut out = Writer::default();
        self.write(&mut out);
        RequestId(Domain::Request.hash(&[&out.0]))
    }

    /// The rules without which no contract can be built, whatever the policy.
    pub(crate) fn check_shape(&self) -> Result<(), Refusal> {
        self.check_own_terms()?;
        self.check_funding()
    }

    pub(crate) fn lock_of(&self, stage: Stage) -> Lock {
        if stage == Stage::Bond {
            self.lock
        } else {
            Lock::Blocks(self.unbonding_blocks)
        }
    }

    pub(crate) fn check_own_terms(&self) -> Result<(), Refusal> {
        let delegated = self.kind == BondKind::Delegated;
        require!(
            delegated == self.slash_rate.is_some(),
            SlashRateMismatch,
            "a delegation has a slash_rate, and no other bond has"
        );
        require!(
            !delegated || self.owner != self.validator,
            OwnerIsValidator,
            "a delegation needs an owner key other than the validator's, since a slash makes that one public"
        );
        check_terms(
            [self.validator, self.owner],
            self.lock,
            self.unbonding_blocks,
            self.amount_sat,
            self.fee_sat,
        )
    }

    pub(crate) fn check_funding(&self) -> Result<(), Refusal> {
        let inputs = &self.funding.input;
        let index = self.stake_output;
        require!(
            self.funding.total_size() <= MAX_FUNDING_BYTES,
            FundingTooLarge,
            "the draft is over any limit"
        );
        require!(
            !inputs.is_empty(),
            FundingInvalid,
            "the funding draft spends no coins"
        );
        require!(
            inputs
                .iter()
                .all(|input| input.script_sig.is_empty() && input.witness.is_empty()),
            FundingInvalid,
            "the funding draft must be unsigned"
        );
        let mut coins = HashSet::new();
        require!(
            inputs.iter().all(
                |input| !input.previous_output.is_null() && coins.insert(input.previous_output)
            ),
            FundingInvalid,
            "the funding draft spends a coin twice, or is a coinbase"
        );
        let paid = self
            .funding
            .output
            .get(usize::from(index))
            .map(|output| output.value.to_sat());
        let stake = self.amount_sat;
        require!(
            paid == Some(stake),
            StakeOutputMismatch,
            "the draft has no output {index} that pays {stake} sat"
        );
        Ok(())
    }

    /// The draft comes last and runs to the end of the bytes.
    pub(crate) fn write(&self, out: &mut Writer) {
        out.bytes(&self.committee.0)
            .bytes(&self.network.magic().to_bytes())
            .u8(self.kind as u8);
        if let Some(rate) = self.slash_rate {
            out.u16(rate.basis_points());
        }
        out.bytes(&self.validator.to_bytes());
        // The usual case costs one byte, since a challenge pays for each.
        if self.owner == self.validator {
            out.u8(0);
        } else {
            out.u8(1).bytes(&self.owner.to_bytes());
        }
        match self.lock {
            Lock::Blocks(blocks) => out.u8(0).u16(blocks),
            Lock::Until(height) => out.u8(1).u32(height.0),
        };
        out.u64(self.amount_sat)
            .u16(self.unbonding_blocks)
            .u32(self.fee_sat)
            .u16(self.stake_output);
        out.bytes(&consensus::serialize(&self.funding));
    }

    pub(crate) fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        use DecodeError::Invalid;
        let key = |input: &mut Reader<'_>| {
            PublicKey::from_bytes(input.array()?).map_err(|_| Invalid("key"))
        };
        let committee = CommitteeId(input.array()?);
        let network =
            Network::from_magic(Magic::from_bytes(input.array()?)).ok_or(Invalid("network"))?;
        let (kind, slash_rate) = match input.u8()? {
            1 => (BondKind::Validator, None),
            2 => (
                BondKind::Delegated,
                Some(SlashRate::from_basis_points(input.u16()?).ok_or(Invalid("slash rate"))?),
            ),
            _ => return Err(Invalid("kind")),
        };
        let validator = key(input)?;
        let owner = match input.u8()? {
            0 => validator,
            1 => match key(input)? {
                // One request must have one encoding, since its id is the hash of that.
                owner if owner == validator => return Err(Invalid("owner")),
                owner => owner,
            },
            _ => return Err(Invalid("owner")),
        };
        let lock = match input.u8()? {
            0 => Lock::Blocks(input.u16()?),
            1 => Lock::Until(Height(input.u32()?)),
            _ => return Err(Invalid("lock")),
        };
        let amount_sat = input.u64()?;
        let unbonding_blocks = input.u16()?;
        let fee_sat = input.u32()?;
        let stake_output = input.u16()?;
        let funding = consensus::deserialize(input.rest()).map_err(|_| Invalid("funding draft"))?;
        Ok(Self {
            committee,
            network,
            kind,
            slash_rate,
            validator,
            owner,
            amount_sat,
            lock,
            unbonding_blocks,
            fee_sat,
            funding,
            stake_output,
        })
    }
}

pub(crate) fn check_terms(
    keys: [PublicKey; 2],
    lock: Lock,
    unbonding_blocks: u16,
    stake: u64,
    fee_sat: u32,
) -> Result<(), Refusal> {
    require!(
        !keys.contains(&NUMS),
        KeyUnspendable,
        "nobody has a private key for {}",
        *NUMS
    );
    match lock {
        Lock::Blocks(blocks) => {
            require!(blocks > 0, LockInvalid, "a lock of 0 blocks locks nothing")
        }
        Lock::Until(Height(end)) => require!(
            (1..bitcoin::absolute::LOCK_TIME_THRESHOLD).contains(&end),
            LockInvalid,
            "a lock's height is from 1 to 499999999; Bitcoin reads larger numbers as a time"
        ),
    }
    require!(
        unbonding_blocks > 0,
        UnbondingTooShort,
        "an unbonding delay of 0 blocks delays nothing"
    );
    // The longest way out is `unbond` and then `slash_unbonding`.
    let least = 2 * (u64::from(fee_sat) + ANCHOR_VALUE.to_sat()) + DUST_SAT;
    require!(
        stake >= least,
        StakeBelowFees,
        "the stake is {stake} sat; its fees and anchors need {least} sat"
    );
    require!(
        stake <= Amount::MAX_MONEY.to_sat(),
        StakeTooLarge,
        "the stake exceeds all bitcoin"
    );
    Ok(())
}

mod transaction_hex {
    use bitcoin::Transaction;
    use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub(super) fn serialize<S: Serializer>(
        tx: &Transaction,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&serialize_hex(tx))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Transaction, D::Error> {
        let hex: String = String::deserialize(deserializer)?
            .split_whitespace()
            .collect();
        deserialize_hex(&hex).map_err(|_| D::Error::custom("`funding` is not a transaction in hex"))
    }
}
