//! The demo's last acts: a member's last signer goes down, the bond is signed on Bitcoin, and the
//! member comes back.

use std::sync::Arc;

use anyhow::Context;
use covenant_auditor::Report;
use covenant_devnet::Director;
use covenant_protocol::MemberName;

use super::bonds::WAIT;
use super::standby::Outage;
use super::{Demo, short};

pub(super) async fn play(demo: &mut Demo<'_>, outage: Outage) -> anyhow::Result<()> {
    demo.act("The standby goes down too, and signing moves onto Bitcoin");
    let committee = Arc::clone(demo.devnet.committee());
    let absent = outage.member;
    let present: Vec<_> = committee
        .indices()
        .filter(|&index| index != absent)
        .collect();
    if committee.check_quorum(present.len()).is_err() {
        demo.say(
            "Skipped: with one down, this committee would have too few members to sign".into(),
        );
        return Ok(());
    }
    let name = committee.member(absent).name.as_str();
    demo.devnet.stop(&outage.standby).await?;
    let validator = demo
        .extracted
        .take()
        .context("an earlier act extracts a key")?;
    let (draft, request) = demo.order(&validator).await?;
    let coordinator = demo.coordinator.clone();
    let mut director = Director::new(demo.devnet).await?;

    let mining = async {
        let txid = director.mine_challenge().await?;
        let waiting = MemberName::list(&coordinator.bond(request.id()).await?.waiting_for);
        let challenge = Report::new(director.sync().await?)
            .challenges
            .pop()
            .context("the challenge")?;
        demo.say(format!(
            "Stopped {}. Bond {} waits for {waiting}",
            outage.standby,
            short(request.id())
        ));
        demo.say(format!(
            "The coordinator posts challenge {} in block {}, paying each member {} sat",
            short(txid),
            challenge.height,
            challenge.stipend_sat
        ));
        anyhow::Ok(director.mine_verdict(txid, &present).await?)
    };
    let requesting = async { anyhow::Ok(coordinator.request(&request, WAIT, |_| ()).await?) };
    let (package, ()) = tokio::try_join!(requesting, mining)?;

    let report = Report::new(director.sync().await?);
    let challenge = report.challenges.last().context("the challenge")?;
    let named = |word| {
        challenge
            .members
            .iter()
            .filter(move |member| member.word() == word)
            .map(|member| &member.name)
    };
    let signed = named("signed").count();
    let height = challenge.verdict_height.unwrap_or_default();
    demo.say(format!(
        "The audit's verdict in block {height}: {signed} signed on chain ({}); absent: {}",
        challenge.answers_cost,
        MemberName::list(named("absent"))
    ));
    let package = demo.verifier.verify(&package, |_, _| ()).await?;
    demo.say(format!(
        "Verified against the chain: the package lacks only {}",
        MemberName::list(package.excluded())
    ));
    demo.fund(&draft, &package).await?;
    demo.burn(package.bond(), &validator).await?;

    demo.act("The member comes back, signs, and rejoins");
    let until = report
        .suspended
        .first()
        .context("a suspended member")?
        .until_height;
    demo.devnet.spawn(name)?;
    let members = committee.members().len();
    demo.devnet.wait_for_signers(members).await?;
    let (package, _) = demo.time_a_bond().await?;
    demo.say(format!(
        "Started {name} again. It is still suspended, and {} of {members} members pre-sign bond {}",
        package.members.len(),
        short(package.id)
    ));
    let tip = demo.devnet.node().info().await?.tip.height;
    demo.devnet.faucet().mine(until.since(tip.next())).await?;
    demo.say(format!("Mined to the end of its back-off at block {until}"));
    director
        .mine_when("the rejoin record", |next| {
            next.suspension(absent).is_none()
        })
        .await?;
    let report = Report::new(director.sync().await?);
    demo.say(format!(
        "It posted its rejoin record in block {}. The roster has {} of {} members",
        report.height,
        report.roster.len(),
        report.members.len()
    ));
    Ok(())
}
