//! The metrics of each member's signers and off-chain record. Anyone may read them, so they name no
//! address.

use covenant_protocol::Committee;
use covenant_protocol::wire::Role;
use covenant_service::{Metrics, counters};

use crate::scheduler::{MemberView, SignerView};

fn count_live(view: &MemberView, is_counted: fn(&SignerView) -> bool) -> u64 {
    let live = view.signers.iter().filter(|signer| !signer.is_silent);
    live.filter(|signer| is_counted(signer)).count() as u64
}

/// Adds a value of each metric for each member.
pub(crate) fn measure(metrics: &mut Metrics, committee: &Committee, views: &[MemberView]) {
    let name_of = |view: &MemberView| committee.member(view.member).name.as_str();

    let mut counter = |name, help, value: fn(&MemberView) -> u64| {
        let counters = counters(name, help, "member");
        for view in views {
            counters
                .with_label_values(&[name_of(view)])
                .inc_by(value(view));
        }
        metrics.add(&counters);
    };
    counter(
        "member_attempts_total",
        "Attempts that a member signed or made fail.",
        |view| view.attempts,
    );
    counter(
        "member_failures_total",
        "Attempts that a member made fail.",
        |view| view.failures,
    );
    counter(
        "member_withdrawals_total",
        "Attempts that began again because of a member's signer.",
        |view| view.withdrawals,
    );
    counter(
        "member_unlinked_seconds_total",
        "The time for which a member has had no link.",
        |view| view.time_unlinked.as_secs(),
    );

    let mut gauge = |name, help, value: fn(&MemberView) -> u64| {
        let values = views.iter().map(|view| (name_of(view), value(view)));
        metrics.gauges(name, help, "member", values);
    };
    gauge(
        "member_suspected",
        "Whether the coordinator suspects a member of stalling.",
        |view| view.suspicion.is_some().into(),
    );
    gauge("member_primaries", "A member's live primaries.", |view| {
        count_live(view, |signer| signer.role == Role::Primary)
    });
    gauge("member_standbys", "A member's live standbys.", |view| {
        count_live(view, |signer| signer.role == Role::Standby)
    });
    gauge(
        "member_version_1_signers",
        "A member's live signers that speak wire version 1.",
        |view| count_live(view, |signer| signer.instance.is_none()),
    );
}
