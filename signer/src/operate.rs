//! What an operator does beside running the signer.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bitcoin::Address;
use covenant_chain::{Node, PostState, Poster};
use covenant_config::{Card, NodeFolder, SignerConfig, read_committee, read_public_key};
use covenant_protocol::fallback::Ledger;
use covenant_protocol::{CommitteeId, Member, MemberName};
use covenant_store::{Database, Restored, is_in_use};
use covenant_transport::NodeKey;
use serde::Serialize;

use crate::fallback::{check_back_off, rejoin_post};
use crate::run::Membership;
use crate::{Counts, Health, SignerError, log};

/// Lays out a signer in `dir`: seed, card, config and an empty log. Returns the card and the config's path.
///
/// An existing seed is an error, unless `keep_key` asks to use it and make only what is missing.
pub async fn init(
    dir: &Path,
    name: MemberName,
    config: &SignerConfig,
    keep_key: bool,
) -> Result<(Card, PathBuf), SignerError> {
    let folder = NodeFolder::create(dir, keep_key)?;
    let identity = folder.seed().identity().public();
    let transport_key = NodeKey::new(folder.seed()).public();
    let card = Card::Member(Member {
        name,
        identity,
        transport_key,
    });
    let path = folder.write(&card, "signer.toml", &config.render())?;
    Database::create(&SignerConfig::read(&path)?.database, log::SCHEMA).await?;
    Ok((card, path))
}

/// The card with the transport key that follows the one in the committee file. Nothing is changed.
pub fn next_card(config: &SignerConfig) -> Result<Card, SignerError> {
    let Membership {
        committee,
        index,
        next_transport,
        ..
    } = Membership::load(config)?;
    Ok(Card::Member(Member {
        transport_key: next_transport.ok_or(SignerError::NoMoreKeys)?,
        ..committee.member(index).clone()
    }))
}

/// Puts a backup in the log's place. Returns where that went, if there was one.
///
/// No log holds a secret, so no older one can make a nonce sign again.
pub async fn restore(config: &SignerConfig, backup: &Path) -> Result<Option<PathBuf>, SignerError> {
    let id = read_committee(&config.committee)?.id();
    Ok(Restored::read(backup, &config.database, log::SCHEMA, id)
        .await?
        .install()
        .await?)
}

/// A signer as its files show it.
#[derive(Debug, Serialize)]
pub struct Status {
    /// The member's name.
    pub name: MemberName,
    /// Its committee.
    pub committee: CommitteeId,
    /// Where its stipends and reserve are.
    pub fee_address: Address,
    /// Whether the signer runs.
    pub running: bool,
    /// What it has done.
    pub attempts: Counts,
    /// What it knows, if it runs.
    pub health: Option<Health>,
}

/// Reads a signer's state, whether or not it runs.
pub async fn status(config: &SignerConfig) -> Result<Status, SignerError> {
    let committee = read_committee(&config.committee)?;
    let identity = read_public_key(&config.seed)?;
    let index = committee
        .find(|member| member.identity == identity)
        .ok_or(SignerError::NotAMember(identity))?;
    let running = is_in_use(&config.database);
    let log = Database::visit(&config.database).await?;
    let status = Status {
        name: committee.member(index).name.clone(),
        committee: committee.id(),
        fee_address: identity.wallet_address(committee.terms().network),
        running,
        attempts: log::counts(&log).await?,
        health: log::health(&log).await?.filter(|_| running),
    };
    log.close().await;
    Ok(status)
}

/// What came of [`rejoin`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Rejoin {
    /// The member is on the roster.
    NotSuspended,
    /// The running signer will post the record.
    Ordered,
    /// The record was sent.
    Sent,
}

/// Ends the member's suspension: through the signer if it runs, since that holds the fee wallet.
pub async fn rejoin(config: &SignerConfig) -> Result<Rejoin, SignerError> {
    let member = Membership::load(config)?;
    let Some(url) = &config.bitcoin.rpc else {
        return Err(SignerError::NoNode);
    };
    let node = Node::connect(
        url,
        config.bitcoin.cookie.as_deref(),
        member.committee.terms().network,
    )
    .await?;
    let committee = Arc::clone(&member.committee);
    let identity = Arc::clone(&member.identity);

    if is_in_use(&config.database) {
        let log = Database::visit(&config.database).await?;
        let known = log::health(&log).await?.and_then(|health| health.chain);
        let tip = node.info().await?.tip.height;
        let behind = covenant_chain::ChainError::Behind(
            known.as_ref().map(|chain| chain.height).unwrap_or_default(),
            tip,
        );
        let Some(suspension) = known.ok_or(behind)?.suspension else {
            return Ok(Rejoin::NotSuspended);
        };
        check_back_off(suspension.until_height, tip)?;
        log::order_rejoin(&log, suspension.challenge).await?;
        log.close().await;
        return Ok(Rejoin::Ordered);
    }

    let (mut follower, mut poster) = Poster::with_follower(
        node,
        Ledger::new(committee),
        &config.chain_index,
        identity,
        &config.bitcoin,
    )
    .await?;
    follower.sync(|_, _| ()).await?;
    let Some(offence) = follower.ledger().suspension(member.index) else {
        return Ok(Rejoin::NotSuspended);
    };
    let post = rejoin_post(follower.ledger(), member.index, &member.identity, offence)?;
    let id = post.id();
    poster.add(post);
    let state = poster
        .drive(&follower)
        .await?
        .into_iter()
        .find(|report| report.id == id)
        .map(|report| report.state);
    follower.close().await;
    match state {
        Some(PostState::Stuck(error)) => Err(error.into()),
        _ => Ok(Rejoin::Sent),
    }
}
