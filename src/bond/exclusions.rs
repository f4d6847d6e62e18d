//! Why a package may lack some members, in plain words.

use covenant_protocol::fallback::{ExcludedBy, Exclusion, Verdict};

/// A committee can have a thousand members, and `--json` lists them all.
const MAX_LINES: usize = 12;

/// One sentence for each member that the chain had excluded.
pub(super) fn explain(exclusions: &[Exclusion]) -> Vec<String> {
    let mut lines: Vec<_> = exclusions.iter().take(MAX_LINES).map(sentence).collect();
    let more = exclusions.len() - lines.len();
    if more > 0 {
        lines.push(format!("--json lists {more} more."));
    }
    lines
}

fn sentence(exclusion: &Exclusion) -> String {
    let Exclusion {
        name, txid, height, ..
    } = exclusion;
    let failure = match (exclusion.by, exclusion.verdict) {
        (ExcludedBy::RollCall, _) => "did not answer roll call",
        (_, Verdict::Refused) => "did not sign in challenge",
        _ => "did not answer challenge",
    };
    format!("{name} {failure} {txid}, which ended in block {height}.")
}
