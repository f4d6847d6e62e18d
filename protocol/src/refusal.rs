//! Why something was refused: a stable tag for programs, a sentence for people.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

macro_rules! tags {
    ($($variant:ident $text:literal $meaning:literal,)*) => {
        /// The name of the rule behind a refusal. The spelling never changes.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum Tag {
            $(#[doc = $meaning] $variant,)*
        }

        impl Tag {
            /// Every tag.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The tag as it is written.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }
        }
    };
}

tags! {
    WrongCommittee "wrong-committee" "The request names another committee.",
    WrongNetwork "wrong-network" "The request is for another Bitcoin network.",
    KindNotOffered "kind-not-offered" "The policy does not offer this kind of bond.",
    KeyUnspendable "key-unspendable" "The validator or owner is the point that nobody can sign for.",
    OwnerIsValidator "owner-is-validator" "A delegation has one key as both owner and validator.",
    SlashRateMismatch "slash-rate-mismatch" "The request's slash rate is not the policy's for its kind.",
    StakeTooSmall "stake-too-small" "The stake is below the policy's range.",
    StakeTooLarge "stake-too-large" "The stake is above the policy's range.",
    StakeBelowFees "stake-below-fees" "The stake cannot pay for its own transactions.",
    LockTooShort "lock-too-short" "The lock is below the policy's range.",
    LockTooLong "lock-too-long" "The lock is above the policy's range.",
    LockInvalid "lock-invalid" "Bitcoin would not read the lock as a number of blocks.",
    UnbondingTooShort "unbonding-too-short" "The unbonding delay is below the policy's range.",
    UnbondingTooLong "unbonding-too-long" "The unbonding delay is above the policy's range.",
    FeeTooLow "fee-too-low" "The fee is below the policy's range.",
    FeeTooHigh "fee-too-high" "The fee is above the policy's range.",
    FundingTooLarge "funding-too-large" "The funding draft is larger than the policy allows.",
    FundingInvalid "funding-invalid" "The funding draft is not an unsigned transaction that spends coins.",
    StakeOutputMismatch "stake-output-mismatch" "The named output of the draft does not pay the stake.",
    Malformed "malformed" "The message cannot be read.",
    ChainUnknown "chain-unknown" "The rule needs the chain's height, and the node gives none.",
    Busy "busy" "A limit on work in progress is reached.",
    AttemptReused "attempt-reused" "The attempt's id was used with another request or roster.",
    AttemptUnknown "attempt-unknown" "The signer never committed to this attempt.",
    AttemptErased "attempt-erased" "The attempt's secrets are gone.",
    AlreadySigned "already-signed" "The attempt has signed other keys or nonces.",
    OwnKeyMissing "own-key-missing" "The keys to aggregate lack the signer's own.",
    KeyListInvalid "key-list-invalid" "The keys to aggregate are too few, too many or not points.",
    NonceInvalid "nonce-invalid" "A nonce is not a pair of points.",
    StoreUnwritable "store-unwritable" "The node's database cannot be read or written.",
    AttestationInvalid "attestation-invalid" "A member did not attest to this key for this attempt.",
    PartialInvalid "partial-invalid" "A member's partial signature is wrong.",
    FormatUnknown "format-unknown" "The package is of a later format.",
    RequestMismatch "request-mismatch" "The package answers another request.",
    MemberUnknown "member-unknown" "The package lists a stranger, or a member twice.",
    MemberMissing "member-missing" "The package lacks a member whom the chain did not exclude.",
    CommitteeKeyMismatch "committee-key-mismatch" "The committee key is not the aggregate of the members' keys.",
    ContractMismatch "contract-mismatch" "An address, descriptor or outpoint does not follow from the request.",
    TransactionMismatch "transaction-mismatch" "A pre-signed transaction does not follow from the request.",
    SignatureInvalid "signature-invalid" "A signature is absent or wrong.",
    OwnerUnsigned "owner-unsigned" "A delegation lacks its owner's signatures on the slashes.",
    NeedsNode "needs-node" "Only a Bitcoin node can show that missing members were excluded, or when the bond was funded.",
    RosterUnconfirmed "roster-unconfirmed" "The block or challenge that the package names is not confirmed.",
    RosterTooOld "roster-too-old" "The bond was not funded within `max_roster_age` of its roster.",
    CommitteeRetired "committee-retired" "The committee ended before the bond was, or could be, funded.",
    TooFewMembers "too-few-members" "Fewer than `min_members` are on the roster.",
    TooManyChallenges "too-many-challenges" "`max_open_challenges` were open.",
    FeeBlockInvalid "fee-block-invalid" "The challenge names no recent block for its fee rate.",
    StipendTooLow "stipend-too-low" "The challenge underpays a member.",
    CannotPay "cannot-pay" "The fee budget or the fee wallet does not cover a challenge or a roll call.",
    BondUnfunded "bond-unfunded" "No block holds the bond's coins unspent.",
    ValidatorUnknown "validator-unknown" "The validator has no bond here, or the consumer file does not list it.",
    WrongChain "wrong-chain" "The vote or proof is for another consumer chain.",
    HeightOutOfRange "height-out-of-range" "The vote is below the first height, or far above the chain.",
    RootUnconfirmed "root-unconfirmed" "Bitcoin has no confirmed root of this validator for the height.",
    ContextInvalid "context-invalid" "The vote's nonce is not the one under the validator's root.",
    NoQuorum "no-quorum" "Two thirds of the stake or less have signed.",
    SetMismatch "set-mismatch" "The proof rests on another validator set than the verifier's.",
    HeaderMismatch "header-mismatch" "The header does not hash to the block that was signed.",
    ReferenceUnconfirmed "reference-unconfirmed" "The consumer block refers to a Bitcoin block that is not confirmed here.",
    NoDoubleVote "no-double-vote" "The two votes reveal no key.",
    Unauthorized "unauthorized" "The API token is missing or wrong.",
    NotReady "not-ready" "The daemon cannot do its job at present.",
    NotFound "not-found" "There is no such bond or route.",
    Unknown "unknown" "A tag from a later release.",
    // New tags go last, since a program can cast a tag to its number.
    NobodyToCall "nobody-to-call" "A roll call would bind no member.",
    RollCall "roll-call" "A pending request waits for members that have been called on Bitcoin.",
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl From<&str> for Tag {
    fn from(text: &str) -> Self {
        Self::ALL
            .iter()
            .copied()
            .find(|tag| tag.as_str() == text)
            .unwrap_or(Self::Unknown)
    }
}

impl std::str::FromStr for Tag {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(text.into())
    }
}

as_string!(Tag, "^[a-z-]+$");

/// A broken rule.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema, thiserror::Error)]
#[error("{} [{tag}]", crate::printable(.message))]
pub struct Refusal {
    /// The rule.
    pub tag: Tag,
    /// What broke it. This may be a peer's text; `Display` escapes it.
    pub message: String,
}

impl Refusal {
    /// A refusal under `tag`.
    pub fn new(tag: Tag, message: impl Into<String>) -> Self {
        Self {
            tag,
            message: message.into(),
        }
    }
}

/// Returns a refusal unless the condition holds.
#[doc(hidden)]
#[macro_export]
macro_rules! require {
    ($holds:expr, $tag:ident, $($message:tt)+) => {
        if !$holds {
            return Err($crate::Refusal::new($crate::Tag::$tag, format!($($message)+)).into());
        }
    };
}

pub(crate) use crate::require;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tags_keep_the_numbers_that_they_were_released_with() {
        assert_eq!(Tag::CannotPay as u8, 49);
        assert_eq!(Tag::BondUnfunded as u8, 50);
        assert_eq!(Tag::Unknown as u8, 64);
        assert_eq!(Tag::ALL[65..67], [Tag::NobodyToCall, Tag::RollCall]);
    }
}
