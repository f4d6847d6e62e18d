//! What an operator does beside running the signer.

use std::path::{Path, PathBuf};

use bitcoin::Address;
use covenant_chain::{ChainError, Node, PostState};
use covenant_config::{Card, NodeFolder, SignerConfig, read_committee, read_public_key};
use covenant_protocol::{CommitteeId, Height, Member, MemberName};
use covenant_store::{Database, Restored, is_in_use};
use covenant_transport::NodeKey;
use serde::Serialize;

use crate::fallback::{check_back_off, open_chain, rejoin_post};
use crate::membership::Membership;
use crate::{Counts, Health, SignerError, log};

/// Lays out a signer in `dir`: seed, card, config and an empty log. Returns the card and the
/// config's path.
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

/// Returns the card with the transport key that follows the one in the committee file. Nothing is
/// changed.
pub fn next_card(config: &SignerConfig) -> Result<Card, SignerError> {
    let membership = Membership::load(config)?;
    Ok(Card::Member(Member {
        transport_key: membership.next_transport.ok_or(SignerError::NoMoreKeys)?,
        ..membership.member().clone()
    }))
}

/// Puts a backup in the log's place. Returns where the replaced log went, if there was one.
///
/// No log holds a secret, so no older one can make a nonce sign again.
pub async fn restore(config: &SignerConfig, backup: &Path) -> Result<Option<PathBuf>, SignerError> {
    let id = read_committee(&config.committee)?.id();
    let restored = Restored::read(backup, &config.database, log::SCHEMA, id).await?;
    Ok(restored.install().await?)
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
    /// How many attempts its log holds.
    pub attempts: Counts,
    /// Its view of its connections and of Bitcoin, if it runs.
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

/// Ends the member's suspension. If the signer runs, it is ordered to post the record, since it
/// holds the fee wallet.
pub async fn rejoin(config: &SignerConfig) -> Result<Rejoin, SignerError> {
    let membership = Membership::load(config)?;
    let Some(url) = &config.bitcoin.rpc else {
        return Err(SignerError::NoNode);
    };
    let network = membership.committee.terms().network;
    let node = Node::connect(url, config.bitcoin.cookie.as_deref(), network).await?;
    if is_in_use(&config.database) {
        order_rejoin(config, &node).await
    } else {
        send_rejoin(config, &membership, node).await
    }
}

/// Leaves an order in the log, which the running signer reads at its next turn.
async fn order_rejoin(config: &SignerConfig, node: &Node) -> Result<Rejoin, SignerError> {
    let log = Database::visit(&config.database).await?;
    let health = log::health(&log).await?;
    let tip = node.info().await?.tip.height;
    let Some(chain) = health.and_then(|health| health.chain) else {
        // The signer has not reached its node's tip, so it does not know its standing.
        return Err(ChainError::Behind(Height(0), tip).into());
    };
    let Some(suspension) = chain.suspension else {
        return Ok(Rejoin::NotSuspended);
    };
    check_back_off(suspension.until_height, tip)?;
    log::order_rejoin(&log, suspension.challenge).await?;
    log.close().await;
    Ok(Rejoin::Ordered)
}

/// Posts the record from the fee wallet of a signer that is stopped.
async fn send_rejoin(
    config: &SignerConfig,
    membership: &Membership,
    node: Node,
) -> Result<Rejoin, SignerError> {
    let (mut follower, mut poster) = open_chain(config, membership, node).await?;
    follower.sync(|_, _| ()).await?;
    let Some(offence) = follower.ledger().suspension(membership.index) else {
        return Ok(Rejoin::NotSuspended);
    };
    let post = rejoin_post(follower.ledger(), membership, offence)?;
    let id = post.id();
    poster.add(post);
    let reports = poster.drive(&follower).await?;
    follower.close().await;
    let report = reports.into_iter().find(|report| report.id == id);
    match report.map(|report| report.state) {
        Some(PostState::Stuck(error)) => Err(error.into()),
        _ => Ok(Rejoin::Sent),
    }
}
