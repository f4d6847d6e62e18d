//! The things that can be wrong with a running signer, and which of them make it unready.

use std::collections::BTreeMap;
use std::fmt;

use covenant_daemon::SOCKET_LABEL;
use covenant_protocol::wire::Role;

/// What a problem is about, the gravest first. Its label is a key in `status --json`, so it must
/// not change.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ProblemKey {
    /// A write to the log would fail.
    Database,
    /// The last write to the log failed, or its disk is nearly full.
    Log,
    /// The node is down or behind, or has not been read yet.
    FollowingBitcoin,
    /// The node is stale, or could not carry the signer's records.
    Node,
    /// A configured standby's node could not carry its records, were it the primary.
    NodeForPosting,
    /// An answer cannot be made or sent, its secret is lost, or there is no node.
    Challenges,
    /// The member is suspended.
    Roster,
    /// An answer is late, or has missed its window.
    Deadline,
    /// No primary gives an answer that this standby could give if it were promoted.
    Promotion,
    /// No primary gives an answer that only the signer which committed can give.
    SecretElsewhere,
    /// A restart would lose a one-time secret that exists now.
    UncopiedSecret,
    /// No copy of a secret could be written.
    RuntimeDir,
    /// The fee wallet could not pay for the answers to one challenge.
    UselessReserve,
    /// `max_sat_per_vbyte` is below the market's rate.
    FeeCap,
    /// This signer is a standby, and the coordinators claim that the member has no primary.
    NoPrimary,
    /// A coordinator claims that the member has another primary.
    TwoPrimaries,
    /// The link to the coordinator at this address is down.
    Coordinator(String),
    /// The fee wallet holds less than is advised.
    LowReserve,
    /// No copy of a secret is written, since it could reach a disk.
    ExposedRuntimeDir,
    /// The node's own peers claim a longer chain.
    BehindNodesPeers,
    /// A coordinator claims a longer chain.
    BehindCoordinator,
    /// The chain index cannot be written, or was rebuilt.
    ChainIndex,
    /// This machine could write the process's memory to a disk.
    Host,
    /// `status` cannot reach the signer.
    StatusSocket,
}

impl fmt::Display for ProblemKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Coordinator(address) => return write!(f, "coordinator at {address}"),
            Self::Database => "database",
            Self::Log => "log",
            Self::FollowingBitcoin => "following Bitcoin",
            Self::Node | Self::NodeForPosting => "Bitcoin node",
            Self::Challenges => "answering challenges",
            Self::Roster => "roster",
            Self::Deadline => "deadline",
            Self::Promotion => "promotion",
            Self::SecretElsewhere => "primary's commitment",
            Self::UncopiedSecret => "one-time secret",
            Self::RuntimeDir | Self::ExposedRuntimeDir => "runtime_dir",
            Self::UselessReserve | Self::LowReserve => "fee reserve",
            Self::FeeCap => "fee cap",
            Self::NoPrimary => "no primary",
            Self::TwoPrimaries => "two primaries",
            Self::BehindNodesPeers | Self::BehindCoordinator => "behind peers",
            Self::ChainIndex => "chain index",
            Self::Host => "host",
            Self::StatusSocket => SOCKET_LABEL,
        })
    }
}

impl ProblemKey {
    /// What `/readyz` says of this problem, or `None` if it is only a warning.
    ///
    /// Anyone may ask, so the words are fixed. The problem's own may name files and hosts.
    fn public_reason(&self) -> Option<&'static str> {
        Some(match self {
            Self::Database | Self::Log => "it cannot use its database",
            Self::FollowingBitcoin => "its Bitcoin node is down, behind or not read yet",
            Self::Node | Self::NodeForPosting => "its Bitcoin node is stale or unfit",
            Self::Challenges => "it cannot answer challenges",
            Self::Roster => "it is suspended",
            Self::Deadline => "an answer to a challenge or roll call is late",
            Self::Promotion | Self::SecretElsewhere => "its primary is not answering on Bitcoin",
            Self::UncopiedSecret | Self::RuntimeDir => "it cannot keep secrets across a restart",
            Self::UselessReserve => "its fee reserve does not cover a challenge",
            Self::FeeCap => "its fee cap is below the market",
            Self::NoPrimary
            | Self::TwoPrimaries
            | Self::Coordinator(_)
            | Self::LowReserve
            | Self::ExposedRuntimeDir
            | Self::BehindNodesPeers
            | Self::BehindCoordinator
            | Self::ChainIndex
            | Self::Host
            | Self::StatusSocket => return None,
        })
    }

    /// Whether the problem only keeps the signer from posting. A standby posts nothing, so for it
    /// this is a warning of what a promotion would meet.
    fn is_about_posting(&self) -> bool {
        matches!(
            self,
            Self::NodeForPosting | Self::RuntimeDir | Self::UselessReserve | Self::FeeCap
        )
    }

    /// Whether the problem belongs in [`Health::fallback_problem`](crate::Health).
    pub(crate) fn endangers_answers(&self) -> bool {
        let has_own_field = matches!(self, Self::Database | Self::Log | Self::Roster);
        self.public_reason().is_some() && !has_own_field
    }
}

/// The gravest reason why a signer with `coordinators` coordinators could not do the job of `role`.
pub(crate) fn why_not_ready(
    problems: &BTreeMap<ProblemKey, String>,
    coordinators: usize,
    role: Role,
) -> Option<String> {
    for (key, problem) in problems {
        if role == Role::Standby && key.is_about_posting() {
            continue;
        }
        match key.public_reason() {
            // The chain shows a suspension to everyone.
            Some(_) if *key == ProblemKey::Roster => return Some(problem.clone()),
            Some(reason) => return Some(format!("{reason}; see `covenant signer status`")),
            None => {}
        }
    }
    let is_link = |key: &&ProblemKey| matches!(key, ProblemKey::Coordinator(_));
    let links_down = problems.keys().filter(is_link).count();
    (links_down >= coordinators).then(|| "no coordinator is connected".to_owned())
}

/// The problems as `status` shows them and the metrics count them. Of two with one label, the
/// graver is shown.
pub(crate) fn by_label(problems: &BTreeMap<ProblemKey, String>) -> BTreeMap<String, String> {
    let gravest_last = problems.iter().rev();
    let mut labelled = BTreeMap::new();
    for (key, problem) in gravest_last {
        labelled.insert(key.to_string(), problem.clone());
    }
    labelled
}

#[cfg(test)]
mod tests {
    use super::ProblemKey::*;
    use super::*;

    const PRIVATE: &str = "/srv/alpha: http://10.0.0.7/token";

    fn reason(keys: impl IntoIterator<Item = ProblemKey>) -> Option<String> {
        reason_as(Role::Primary, keys)
    }

    fn reason_as(role: Role, keys: impl IntoIterator<Item = ProblemKey>) -> Option<String> {
        let problems = keys.into_iter().map(|key| (key, PRIVATE.to_owned()));
        why_not_ready(&problems.collect(), 2, role)
    }

    #[test]
    fn a_standby_is_ready_without_the_means_to_post_but_not_without_the_means_to_sign() {
        for key in [NodeForPosting, RuntimeDir, UselessReserve, FeeCap] {
            assert_eq!(reason_as(Role::Standby, [key.clone()]), None);
            assert!(reason_as(Role::Primary, [key]).is_some());
        }
        for key in [Database, Log, FollowingBitcoin, Node] {
            assert!(reason_as(Role::Standby, [key]).is_some());
        }
    }

    #[test]
    fn whatever_could_fail_a_challenge_makes_a_signer_unready_in_words_of_its_own() {
        for key in [
            Database,
            Log,
            FollowingBitcoin,
            Node,
            Challenges,
            Deadline,
            Promotion,
            SecretElsewhere,
            UncopiedSecret,
            RuntimeDir,
            UselessReserve,
            FeeCap,
        ] {
            assert!(!reason([key]).unwrap().contains('/'));
        }
    }

    #[test]
    fn a_peers_claim_and_the_other_warnings_leave_a_signer_ready() {
        let warnings = [
            NoPrimary,
            TwoPrimaries,
            BehindCoordinator,
            BehindNodesPeers,
            LowReserve,
            ExposedRuntimeDir,
            ChainIndex,
            Host,
            StatusSocket,
        ];
        assert_eq!(reason(warnings), None);
    }

    #[test]
    fn one_connected_coordinator_is_enough() {
        let down = |address: &str| Coordinator(address.to_owned());
        assert_eq!(reason([down("a:1")]), None);
        let both = reason([down("a:1"), down("b:1")]);
        assert_eq!(both.unwrap(), "no coordinator is connected");
    }
}
