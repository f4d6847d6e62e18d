//! The scheduler on a virtual clock, with a real ledger whose blocks the tests write.

mod admission;
mod attempts;
mod capacity;
mod challenged_requests;
mod challenges;
mod failures;
mod fairness;
mod guests;
mod links;
mod probing;
mod rig;
mod roll_call_size;
mod roll_calls;
mod standbys;
mod status;
mod suspicion;
mod world;

use std::collections::BTreeSet;
use std::time::Duration;

use covenant_protocol::api::{BondState, BondStatus};
use covenant_protocol::rounds::{Fault, Outcome};
use covenant_protocol::{Height, Lock, MemberIndex, Refusal, Request, RequestId, Tag};

use self::rig::*;
use super::*;
