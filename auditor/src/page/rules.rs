//! The committee's format, and the rules by which its members are judged.

use covenant_protocol::fallback::{RollCallRules, Rules};
use maud::{Markup, html};

use super::Page;
use crate::Report;

pub(crate) fn rules(report: &Report) -> Page {
    let title = format!("Rules of format {}", report.committee_format);
    let body = html! {
        h1 { (title) }
        h2 { "Challenges and suspensions" }
        (challenge_rules(&report.rules))
        h2 { "Roll calls and expiry" }
        @match &report.roll_call_rules {
            Some(rules) => (roll_call_rules(rules)),
            None => p.quiet { "A committee of format 1 has no roll calls, and its offences never expire." },
        }
    };
    Page { title, body }
}

/// One rule, under its name in the committee file.
fn rule(name: &str, value: impl Into<u32>, meaning: &str) -> Markup {
    html! { tr { td { code { (name) } br; small { (meaning) } } td.number { (value.into()) } } }
}

fn challenge_rules(rules: &Rules) -> Markup {
    html! {
        table { tbody {
            (rule("min_members", rules.min_members, "A package needs this many signers, and a challenge this many members on the roster."))
            (rule("confirmations", rules.confirmations, "The depth at which a block is taken to stay."))
            (rule("commit_blocks", rules.commit_blocks, "The length of a challenge's commit window."))
            (rule("sign_blocks", rules.sign_blocks, "The length of its sign window."))
            (rule("max_open_challenges", rules.max_open_challenges, "A challenge is void while this many are open."))
            (rule("stipend_vbytes", rules.stipend_vbytes, "The size of the answers for which a challenge pays each member."))
            (rule("floor_sat_per_vbyte", rules.floor_sat_per_vbyte, "The lowest rate at which a member is paid."))
            (rule("fee_blocks", rules.fee_blocks, "How many blocks' fees make that rate."))
            (rule("max_fee_age", rules.max_fee_age, "How old the last of those blocks may be."))
            (rule("backoff_blocks", rules.backoff_blocks, "The wait before a rejoin, after a first offence."))
            (rule("max_backoff_blocks", rules.max_backoff_blocks, "The limit to which further offences double that wait."))
        } }
    }
}

fn roll_call_rules(rules: &RollCallRules) -> Markup {
    html! {
        table { tbody {
            (rule("roll_call_blocks", rules.roll_call_blocks, "The blocks that a member has to answer a roll call."))
            (rule("roll_call_vbytes", rules.roll_call_vbytes, "The size for which a roll call pays each member."))
            (rule("offence_memory_blocks", rules.offence_memory_blocks, "The blocks after which an offence no longer doubles the wait."))
        } }
    }
}
