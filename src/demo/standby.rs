//! The act in which a member's primary signer is killed, and its standby signs in its place.

use covenant_protocol::MemberIndex;

use super::{Demo, short};

/// A member whose primary is dead.
pub(super) struct Outage {
    pub(super) member: MemberIndex,
    /// The name of the standby that still runs.
    pub(super) standby: String,
}

pub(super) async fn play(demo: &mut Demo<'_>) -> anyhow::Result<Outage> {
    demo.act("A primary signer is killed, and the next bond is signed at once");
    let committee = demo.devnet.committee();
    let members: Vec<_> = committee.indices().collect();
    let member = members[members.len() / 2];
    let primary = committee.member(member).name.to_string();

    let standby = demo.devnet.add_standby(member).await?;
    demo.devnet.kill(&primary).await?;
    demo.say(format!(
        "Started {standby} with the seed of {primary}, and killed {primary} with SIGKILL"
    ));
    let (package, elapsed) = demo.time_a_bond().await?;
    let package = demo.verifier.verify(&package, |_, _| ()).await?;
    let package = package.bond().package();
    demo.say(format!(
        "All {} members pre-signed bond {} in {} ms, off chain",
        package.members.len(),
        short(package.id),
        elapsed.as_millis()
    ));
    Ok(Outage { member, standby })
}
