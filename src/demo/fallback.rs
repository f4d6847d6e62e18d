//! The demo's last acts: a signer goes down, the bond is signed on Bitcoin, and the signer comes back.

use std::sync::Arc;

use anyhow::Context;
use covenant_auditor::Report;
use covenant_devnet::Director;
use covenant_protocol::MemberName;

use super::bonds::WAIT;
use super::{Show, short};

pub(super) async fn play(show: &mut Show<'_>) -> anyhow::Result<()> {
    show.act("A signer goes down, and signing moves onto Bitcoin");
    let committee = Arc::clone(show.devnet.committee());
    let mut present: Vec<_> = committee.indices().collect();
    let absent = present.remove(present.len() / 2);
    if committee.check_quorum(present.len()).is_err() {
        show.say(
            "Skipped: with one down, this committee would have too few members to sign".into(),
        );
        return Ok(());
    }
    let name = committee.member(absent).name.as_str();
    show.devnet.stop(name).await?;
    let validator = show
        .extracted
        .take()
        .context("the first act extracts a key")?;
    let (draft, request) = show.order(&validator).await?;
    let coordinator = show.coordinator.clone();
    let mut director = Director::new(show.devnet).await?;

    let mining = async {
        let txid = director.mine_challenge().await?;
        let waiting = MemberName::list(&coordinator.bond(request.id()).await?.waiting_for);
        let challenge = Report::new(director.sync().await?)
            .challenges
            .pop()
            .context("the challenge")?;
        show.say(format!(
            "Stopped {name}. Bond {} waits for {waiting}",
            short(request.id())
        ));
        show.say(format!(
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
    show.say(format!(
        "The audit's verdict in block {height}: {signed} signed on chain ({}); absent: {}",
        challenge.answers_cost,
        MemberName::list(named("absent"))
    ));
    let package = show.verifier.verify(&package, |_, _| ()).await?;
    show.say(format!(
        "Verified against the chain: the package lacks only {}",
        MemberName::list(package.excluded())
    ));
    show.fund(&draft, &package).await?;
    show.burn(package.bond(), &validator).await?;

    show.act("It comes back and rejoins");
    let until = report
        .suspended
        .first()
        .context("a suspended member")?
        .until_height;
    show.devnet.spawn(name)?;
    let tip = show.devnet.node().info().await?.tip.height;
    show.devnet.faucet().mine(until.since(tip.next())).await?;
    show.say(format!(
        "Started {name} again, and mined to the end of its back-off at block {until}"
    ));
    director
        .mine_when("the rejoin record", |next| {
            next.suspension(absent).is_none()
        })
        .await?;
    let report = Report::new(director.sync().await?);
    show.say(format!(
        "It posted its rejoin record in block {}. The roster has {} of {} members",
        report.height,
        report.roster.len(),
        report.members.len()
    ));
    Ok(())
}
