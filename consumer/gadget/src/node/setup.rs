//! Reads the files that a node's config names, and refuses those that do not fit together.

use std::sync::Arc;

use bitcoin::Network;
use covenant_config::{read_committees, read_seed};
use covenant_finality::Consumer;
use covenant_protocol::{Committee, CommitteeId, IdentityKey};

use crate::{GadgetError, NodeClient, NodeConfig, read_consumer};

/// Why a node cannot work with its config.
#[derive(Debug, thiserror::Error)]
enum SetupError {
    #[error("this needs a Bitcoin node: set `rpc` under [bitcoin] in the config")]
    NoBitcoinNode,
    #[error("committee {0} is not on {1}, as the consumer chain is")]
    CommitteeOnOtherNetwork(CommitteeId, Network),
    #[error("timestamps_from is set, and the consumer file has no [timestamps]")]
    NoTimestampsToPost,
    #[error("with timestamps a node reads the chain from its first height; remove from_height")]
    FromHeightWithTimestamps,
    #[error("the consumer file lists committee {0}; add its file to `committees`")]
    CommitteeFileMissing(CommitteeId),
}

impl From<SetupError> for GadgetError {
    fn from(error: SetupError) -> Self {
        Self::Stuck(error.to_string())
    }
}

/// All that a node reads and checks before it opens its databases.
pub(super) struct Setup {
    pub(super) consumer: Arc<Consumer>,
    pub(super) bitcoin: covenant_chain::Node,
    pub(super) committees: Vec<Committee>,
    pub(super) peers: Vec<NodeClient>,
    /// The key of the fee wallet.
    pub(super) wallet: Arc<IdentityKey>,
}

impl Setup {
    pub(super) async fn read(config: &NodeConfig) -> Result<Self, GadgetError> {
        let consumer = Arc::new(read_consumer(&config.consumer)?);
        let bitcoin = covenant_chain::Node::for_daemon(&config.bitcoin, consumer.network)
            .await?
            .ok_or(SetupError::NoBitcoinNode)?;
        let committees = read_committees(&config.committees)?;
        check_terms(config, &consumer, &committees)?;
        let peers = config.peers.iter().map(NodeClient::new);
        Ok(Self {
            consumer,
            bitcoin,
            committees,
            peers: peers.collect::<Result<_, _>>()?,
            wallet: Arc::new(read_seed(&config.seed)?.identity()),
        })
    }
}

/// Refuses a config and committees that do not fit the consumer chain.
pub(super) fn check_terms(
    config: &NodeConfig,
    consumer: &Consumer,
    committees: &[Committee],
) -> Result<(), GadgetError> {
    let network = consumer.network;
    for committee in committees {
        if committee.terms().network != network {
            return Err(SetupError::CommitteeOnOtherNetwork(committee.id(), network).into());
        }
    }
    let Some(schedule) = &consumer.timestamps else {
        return match &config.watchtower {
            Some(section) if section.timestamps_from.is_some() => {
                Err(SetupError::NoTimestampsToPost.into())
            }
            _ => Ok(()),
        };
    };
    // Only a finality node judges registrations, and so must have the same committees as every
    // other.
    let Some(section) = &config.finality else {
        return Ok(());
    };
    if section.from_height.is_some() {
        return Err(SetupError::FromHeightWithTimestamps.into());
    }
    for &listed in &schedule.committees {
        if committees.iter().all(|committee| committee.id() != listed) {
            return Err(SetupError::CommitteeFileMissing(listed).into());
        }
    }
    for committee in committees {
        schedule.check_committee(consumer, committee)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use covenant_finality::ConsumerHeight;
    use covenant_finality::timestamping::Schedule;
    use covenant_protocol::Height;

    use super::*;
    use crate::{FinalitySection, WatchtowerSection};

    fn stuck_on(config: &NodeConfig, consumer: &Consumer) -> String {
        match check_terms(config, consumer, &[]) {
            Err(GadgetError::Stuck(cause)) => cause,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn a_config_that_does_not_fit_the_chain_reaches_callers_as_stuck() {
        let mut consumer = Consumer::new("test-1".parse().unwrap(), Network::Regtest, Height(1));
        let mut watchtower = NodeConfig::default();
        let section = watchtower.watchtower.insert(WatchtowerSection::default());
        section.timestamps_from = Some("127.0.0.1:1".to_owned().into());
        assert!(stuck_on(&watchtower, &consumer).contains("has no [timestamps]"));

        let listed = vec![CommitteeId([9; 32])];
        consumer.timestamps = Some(Schedule::new(Height(1), listed, Vec::new()));
        check_terms(&watchtower, &consumer, &[]).unwrap();

        let mut finality = NodeConfig::default();
        finality.finality = Some(FinalitySection::default());
        assert!(stuck_on(&finality, &consumer).contains("add its file"));
        finality.finality.as_mut().unwrap().from_height = Some(ConsumerHeight(5));
        assert!(stuck_on(&finality, &consumer).contains("remove from_height"));
    }
}
