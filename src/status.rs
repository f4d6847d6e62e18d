//! What the `status` commands of all daemons share.

use std::collections::BTreeMap;

use covenant_daemon::PROCESS_LABEL;

use crate::output::Reply;

/// The flag that turns `status` into a check for scripts.
#[derive(clap::Args)]
pub(crate) struct CheckArgs {
    /// Exit with 1 if there is any problem, as when the daemon is stopped or does not answer
    #[arg(long)]
    check: bool,
}

impl CheckArgs {
    /// Makes the command fail after it has printed `reply`, if it is a check and there is a problem.
    pub(crate) fn judge(&self, mut reply: Reply, problems: &BTreeMap<String, String>) -> Reply {
        reply.has_failed = self.check && !problems.is_empty();
        reply
    }
}

/// The state of a daemon's process, in words.
pub(crate) fn state(is_running: bool, problems: &BTreeMap<String, String>) -> &'static str {
    if !is_running {
        "not running"
    } else if problems.contains_key(PROCESS_LABEL) {
        "running, but does not answer"
    } else {
        "running"
    }
}

/// Fails a `status` whose daemon is stopped and whose database cannot be read, after it has shown
/// what it can. Scripts rely on that exit status, and on the error in the JSON.
pub(crate) fn fail_without_database(
    mut reply: Reply,
    problems: &BTreeMap<String, String>,
) -> Reply {
    let cause = problems.get("database").map_or("", String::as_str);
    crate::output::note(format_args!("error: {cause}"));
    reply.json["error"] = serde_json::json!({"tag": "failed", "message": cause});
    reply.has_failed = true;
    reply
}
