//! What an operator does beside running the signer.

use std::path::{Path, PathBuf};

use covenant_chain::{ChainError, Follower, Node, Post, PostId, PostState, Poster};
use covenant_config::{Card, NodeFolder, SignerConfig, read_committee};
use covenant_daemon::{Asked, ask};
use covenant_protocol::fallback::{DueRejoin, Record};
use covenant_protocol::wire::Role;
use covenant_protocol::{Height, Member, MemberName};
use covenant_store::{Database, Restored};
use covenant_transport::NodeKey;
use serde::Serialize;

use crate::fallback::open_chain;
use crate::membership::Membership;
use crate::status::SelfReport;
use crate::{Health, SignerError, log};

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
/// holds the fee wallet. A standby refuses.
pub async fn rejoin(config: &SignerConfig) -> Result<Rejoin, SignerError> {
    if config.standby {
        return Err(SignerError::Standby);
    }
    let membership = Membership::load(config)?;
    let Some(url) = &config.bitcoin.rpc else {
        return Err(SignerError::NoNode);
    };
    let network = membership.committee.terms().network;
    let node = Node::connect(url, config.bitcoin.cookie.as_deref(), network).await?;
    match ask::<SelfReport>(&config.database).await {
        Asked::Answered(answer) => order_rejoin(config, answer.health, &node).await,
        Asked::Silent(silence) => Err(SignerError::Silent(silence.to_string())),
        Asked::Stopped => {
            let (mut follower, poster) = open_chain(config, &membership, node).await?;
            let outcome = send_rejoin(&membership, &mut follower, poster).await;
            follower.close().await;
            outcome
        }
    }
}

/// Leaves an order in the log, which the running signer reads at its next turn.
async fn order_rejoin(
    config: &SignerConfig,
    health: Health,
    node: &Node,
) -> Result<Rejoin, SignerError> {
    // The config may have been changed since the signer read it.
    if health.role == Some(Role::Standby) {
        return Err(SignerError::Standby);
    }
    let tip = node.info().await?.tip.height;
    let Some(chain) = health.chain else {
        // The signer has not reached its node's tip, so it does not know its standing.
        return Err(ChainError::Behind(Height(0), tip).into());
    };
    let Some(suspension) = chain.suspension else {
        return Ok(Rejoin::NotSuspended);
    };
    if !DueRejoin::counts_after(tip, suspension.until_height) {
        return Err(SignerError::BackOff(suspension.until_height, tip));
    }
    let log = Database::visit_as(&config.database, log::SCHEMA).await?;
    log::order_rejoin(&log, suspension.challenge).await?;
    log.close().await;
    Ok(Rejoin::Ordered)
}

/// Posts the record from the fee wallet of a signer that is stopped.
async fn send_rejoin(
    membership: &Membership,
    follower: &mut Follower,
    mut poster: Poster,
) -> Result<Rejoin, SignerError> {
    follower.sync(|_, _| ()).await?;
    let ledger = follower.ledger();
    let Some(offence) = ledger.suspension(membership.index) else {
        return Ok(Rejoin::NotSuspended);
    };
    let Some(due) = DueRejoin::of(ledger, membership.index, &membership.identity) else {
        return Err(SignerError::BackOff(offence.until_height, ledger.height()));
    };
    let id = PostId::of(&due.record);
    // It is mined and yet due, so a reorg has moved it into the back-off.
    if poster.planner().is_mined(&due.record, follower.wallet()) {
        poster.forget(follower, id).await?;
    }
    // Only a running signer can tell which of its other stored posts are still needed.
    let is_rejoin = |record: &Record| *record == due.record;
    poster.planner().pause_unless(is_rejoin);
    poster.add(Post::new(due.record, due.deadline, Some(due.offence)));
    let reports = poster.drive(follower).await?;
    let report = reports.into_iter().find(|report| report.id == id);
    match report.map(|report| report.state) {
        Some(PostState::Stuck(error)) => Err(error.into()),
        _ => Ok(Rejoin::Sent),
    }
}
