//! Every rule of the covenant committee, with no I/O, clock or randomness of its own.
//!
//! # How misuse loses money
//!
//! - Funding a bond whose package did not pass [`Package::verify`]: only a [`VerifiedPackage`] shows that the
//!   address has no hidden spending path and that every member holds a share of its key.
//! - Giving a signer entropy that is not fresh, or releasing an answer before its log entry is durable.
//! - Copying the bytes of a one-time secret. A secret that signs twice reveals its key.
//!
//! # Example
//!
//! A staker checks that a package answers its own request, and verifies it against its own copy of
//! the committee, before it pays the bond's address.
//!
//! ```
//! use covenant_protocol::{Committee, Package, Refusal, Request, Stage};
//!
//! fn address_to_fund(
//!     committee: &Committee,
//!     sent: &Request,
//!     package: &Package,
//! ) -> Result<bitcoin::Address, Refusal> {
//!     package.check_answers(sent)?;
//!     // A package that every member signed needs no evidence from a Bitcoin node.
//!     let verified = package.verify(committee, None)?;
//!     Ok(verified.bond().contract().address(Stage::Bond))
//! }
//! ```

#[macro_use]
mod bytes;

pub mod api;
mod attempt;
mod attempt_json;
mod codec;
mod committee;
mod contract;
pub mod ctv;
pub mod fallback;
mod hash;
mod height;
mod keys;
mod musig;
mod output;
mod package;
mod policy;
mod refusal;
mod request;
pub mod rounds;
mod session;
mod share;
mod slash_rate;
pub mod taproot;
mod text;
pub mod wire;

#[cfg(test)]
mod testing;
#[cfg(test)]
mod vectors;

pub use attempt::{Attempt, AttemptId, Commitment, Partials};
pub use bytes::HexError;
#[doc(hidden)]
pub use bytes::from_hex;
pub use codec::DecodeError;
pub use committee::{
    Committee, CommitteeError, CommitteeId, CoordinatorEntry, MAX_MEMBERS, Member, MemberIndex,
    MemberName, Terms,
};
pub use contract::{ANCHOR_VALUE, Contract, Stage, TxKind};
#[doc(hidden)]
pub use hash::tagged_hash;
pub use height::{BlockRef, Height};
pub use keys::{IdentityKey, KeyError, NodeSeed, PublicKey, Signature, TransportKey};
pub use musig::{EncryptedSignature, MemberKey, PartialSignature, PublicNonce};
pub use output::may_spend_bond;
pub use package::{
    Bond, Delegation, Package, PackageMember, PackageOutput, PresignedPsbts, SlashSignatures,
    VerifiedPackage,
};
pub use policy::{BondKind, Policy};
pub use refusal::{Refusal, Tag};
pub use request::{Lock, Request, RequestId};
pub use slash_rate::SlashRate;
pub use text::printable;
