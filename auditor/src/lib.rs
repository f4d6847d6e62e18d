//! The auditor: what Bitcoin says of a committee, as data and as a web page. It trusts only its own
//! node.
//!
//! This prints who is suspended:
//!
//! ```no_run
//! use std::path::Path;
//!
//! use covenant_chain::Node;
//! use covenant_config::read_committee;
//!
//! #[tokio::main]
//! async fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     let committee = read_committee(Path::new("committee.toml"))?;
//!     let cookie = Path::new("/var/lib/bitcoind/.cookie");
//!     let node = Node::connect("127.0.0.1:8332", Some(cookie), committee.terms().network).await?;
//!
//!     let report = covenant_auditor::audit(node, committee, None, |_, _| ()).await?;
//!     for member in &report.suspended {
//!         println!("{} may rejoin from block {}", member.name, member.until_height);
//!     }
//!     Ok(())
//! }
//! ```

mod error;
mod page;
mod problem;
mod report;
mod roll_calls;
mod routes;
mod scan;
mod serve;
mod snapshot;
mod updater;

pub use error::AuditError;
pub use report::{
    ChallengeReport, Cost, Event, History, MemberVerdict, OffenceReport, Report, Suspended,
};
pub use roll_calls::{Attendance, CalledMember, RollCallReport, RollCallState, RollCallTally};
pub use scan::{audit, audit_with, scan};
pub use serve::{AuditServer, serve};
