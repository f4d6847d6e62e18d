//! What an operator does beside running the node: `init` and `status`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use bitcoin::{Address, OutPoint, Txid};
use covenant_config::{NodeFolder, create_private_dir, read_committee, read_public_key};
use covenant_finality::timestamping::Standing;
use covenant_finality::{ChainId, Consumer, Ending};
use covenant_protocol::{Committee, PublicKey};
use covenant_store::{Database, Restored, is_in_use};
use serde::Serialize;

use super::feed::{Feed, schema};
use super::finals;
use crate::api::Final;
use crate::comet::Comet;
use crate::{GadgetError, NodeClient, NodeConfig, notes, read_consumer};

/// Refuses a config and committees that do not fit the chain.
pub(super) fn check_terms(
    config: &NodeConfig,
    consumer: &Consumer,
    committees: &[Committee],
) -> Result<(), GadgetError> {
    let stuck = |cause: String| Err(GadgetError::Stuck(cause));
    if let Some(other) = committees
        .iter()
        .find(|committee| committee.terms().network != consumer.network)
    {
        return stuck(format!(
            "committee {} is not on {}, as the consumer chain is",
            other.id(),
            consumer.network
        ));
    }
    let posts = config
        .watchtower
        .as_ref()
        .is_some_and(|section| section.timestamps_from.is_some());
    match (&consumer.timestamps, &config.finality) {
        (None, _) if posts => {
            stuck("timestamps_from is set, and the consumer file has no [timestamps]".into())
        }
        (Some(_), Some(section)) if section.from_height.is_some() => stuck(
            "with timestamps a node reads the chain from its first height; remove from_height"
                .into(),
        ),
        (Some(schedule), Some(_)) => {
            if let Some(id) = schedule
                .committees
                .iter()
                .find(|&&id| committees.iter().all(|committee| committee.id() != id))
            {
                return stuck(format!(
                    "the consumer file lists committee {id}; add its file to `committees`"
                ));
            }
            Ok(committees
                .iter()
                .try_for_each(|committee| schedule.check_committee(consumer, committee))?)
        }
        _ => Ok(()),
    }
}

/// Lays out a finality node or a watchtower in `dir`, and returns the config's path.
///
/// An existing seed is an error, unless `keep_key` asks to use it and make only what is missing.
pub async fn init(dir: &Path, config: &NodeConfig, keep_key: bool) -> Result<PathBuf, GadgetError> {
    create_private_dir(dir)?;
    let consumer = read_consumer(&dir.join(&config.consumer))?;
    let committees: Vec<_> = config
        .committees
        .iter()
        .map(|path| read_committee(&dir.join(path)))
        .collect::<Result<_, _>>()?;
    check_terms(config, &consumer, &committees)?;
    config
        .finality
        .iter()
        .try_for_each(|section| Comet::new(&section.comet_rpc, &consumer.chain_id).map(drop))?;
    let coordinators = config
        .watchtower
        .iter()
        .flat_map(|section| section.coordinators.iter().chain(&section.timestamps_from));
    config
        .peers
        .iter()
        .chain(coordinators)
        .try_for_each(|peer| NodeClient::new(peer).map(drop))?;
    let path = NodeFolder::create(dir, keep_key)?
        .write_config(&format!("{}.toml", config.role()), &config.render())?;
    let config = NodeConfig::read(&path)?;
    create_private_dir(&config.packages)?;
    Database::create(&config.database, schema(&config)).await?;
    Ok(path)
}

/// Puts a backup in the database's place. Returns where that went, if there was one.
pub async fn restore(config: &NodeConfig, backup: &Path) -> Result<Option<PathBuf>, GadgetError> {
    let owner = super::feed::owner(&read_consumer(&config.consumer)?);
    let restored = Restored::read(backup, &config.database, schema(config), owner).await?;
    // Its numbers will be given out again, so peers must see another feed.
    sqlx::query("DELETE FROM notes WHERE name = 'feed'")
        .execute(restored.database.pool())
        .await?;
    Ok(restored.install().await?)
}

/// A finality node or watchtower as its files show it.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Its chain.
    pub chain_id: ChainId,
    /// Whether it runs.
    pub running: bool,
    /// Where this machine reaches its API.
    pub url: String,
    /// Its fee wallet.
    pub fee_address: Address,
    /// Its latest final block.
    pub latest: Option<Final>,
    /// Its fork choice when it last ran, on a chain with timestamps.
    pub timestamps: Option<Standing>,
    /// How many packages it has verified.
    pub bonds: usize,
    /// How many of those bonds are slashed.
    pub slashed: usize,
    /// The bonds that were spent outside their covenant, and by what.
    pub unexpected_spends: BTreeMap<OutPoint, Txid>,
    /// The validators whose keys are public, and why.
    pub exposed: BTreeMap<PublicKey, String>,
    /// What is wrong, by duty.
    pub problems: BTreeMap<String, String>,
}

/// Reads a node's state, whether or not it runs.
pub async fn status(config: &NodeConfig) -> Result<Status, GadgetError> {
    let consumer = read_consumer(&config.consumer)?;
    let running = is_in_use(&config.database);
    let feed = Feed {
        db: Database::visit(&config.database).await?,
        chain: consumer.chain_id.clone(),
        id: String::new(),
    };
    let bonds = feed.bonds().await?;
    let ended = |wanted| {
        bonds.iter().filter_map(move |bond| {
            Some((
                bond.holding.outpoint,
                bond.ended.filter(|&(_, ending)| ending == wanted)?.0,
            ))
        })
    };
    let status = Status {
        url: covenant_service::local_url(config.http_listen, &config.http),
        fee_address: read_public_key(&config.seed)?.wallet_address(consumer.network),
        latest: finals::latest(&feed.db).await?,
        timestamps: notes::read(&feed.db, "standing").await?,
        bonds: bonds.len(),
        slashed: ended(Ending::Slashed).count(),
        unexpected_spends: ended(Ending::Unexpected).collect(),
        exposed: feed.exposed().await?,
        problems: notes::problems(&feed.db, running).await?,
        chain_id: consumer.chain_id,
        running,
    };
    feed.db.close().await;
    Ok(status)
}
