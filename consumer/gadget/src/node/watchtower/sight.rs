//! Notices when a watchtower without peers is sent no votes, and so could catch nobody.
//!
//! Such a watchtower relies on others to send to it, and has no source that it could check.

use std::sync::Arc;
use std::time::Duration;

use crate::health::CHECK_EVERY;
use crate::node::collector::Collector;
use crate::node::problem::ProblemKey;

/// Long enough to set up whoever is to send the votes.
const MAX_SILENCE: Duration = Duration::from_secs(30 * 60);

pub(super) async fn run(collector: Arc<Collector>) {
    loop {
        let silence = collector.state.borrow().last_vote_at.elapsed();
        collector.problems.set(ProblemKey::NoVotes, judge(silence));
        tokio::time::sleep(CHECK_EVERY).await;
    }
}

fn judge(silence: Duration) -> Option<String> {
    let minutes = MAX_SILENCE.as_secs() / 60;
    (silence > MAX_SILENCE).then(|| {
        format!(
            "it has no peers, and was sent no vote for {minutes} minutes; name a finality node in `peers`"
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_an_hour_without_a_vote_is_a_problem() {
        assert_eq!(judge(Duration::from_secs(1_800)), None);
        assert!(judge(Duration::from_secs(1_801)).unwrap().contains("peers"));
    }
}
