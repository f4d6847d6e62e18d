//! The auditor: what the chain says of a committee, as data and as a web page. It trusts only its own node.

mod page;
mod report;
mod serve;

pub use report::{
    ChallengeReport, Cost, Event, History, MemberVerdict, OffenceReport, Report, Suspended,
};
pub use serve::serve;
