//! A CometBFT node's RPC, versions 0.37 and 0.38.

use std::time::Duration;

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD;
use covenant_chain::{Endpoint, describe_http_error, read_body};
use covenant_finality::timestamping::Content;
use covenant_finality::{ChainId, ConsumerHeight, Header};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tendermint_rpc::endpoint::broadcast::tx_sync;
use tendermint_rpc::endpoint::{block, commit, status};
use tendermint_rpc::request::RequestMessage;
use tendermint_rpc::response::Wrapper;

use crate::GadgetError;

const TIMEOUT: Duration = Duration::from_secs(30);
/// CometBFT allows no block over 100 MiB, and sends its transactions in base64.
const MAX_ANSWER_BYTES: usize = 160 * 1024 * 1024;

/// The heights that a node has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) earliest: ConsumerHeight,
    pub(crate) latest: ConsumerHeight,
}

/// Only what is needed: the rest holds key types and version strings in which chains differ.
#[derive(Deserialize)]
struct Status {
    node_info: NodeInfo,
    sync_info: status::SyncInfo,
}

#[derive(Deserialize)]
struct NodeInfo {
    network: String,
}

#[derive(Deserialize)]
struct Whole {
    block: Block,
}

#[derive(Deserialize)]
struct Block {
    header: Header,
    data: Data,
}

#[derive(Deserialize)]
struct Data {
    txs: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Submitted {
    code: u32,
    #[serde(default)]
    log: String,
}

#[derive(Debug, Clone)]
pub(crate) struct Comet {
    endpoint: Endpoint,
    chain: ChainId,
}

fn result<T: DeserializeOwned>(body: &[u8]) -> Result<T, GadgetError> {
    let reply: Wrapper<T> = serde_json::from_slice(body)
        .map_err(|error| GadgetError::Comet(format!("its answer cannot be read: {error}")))?;
    reply.into_result().map_err(|error| {
        GadgetError::Comet(match error.detail() {
            tendermint_rpc::error::ErrorDetail::Response(refused) => refused.source.to_string(),
            other => other.to_string(),
        })
    })
}

fn asked<T: TryFrom<u64>>(height: ConsumerHeight) -> Result<T, GadgetError> {
    height
        .0
        .try_into()
        .map_err(|_| GadgetError::Comet(format!("there is no height {height}")))
}

fn read_submitted(body: &[u8]) -> Result<(), GadgetError> {
    let cause = match result(body) {
        Ok(Submitted { code: 0, .. }) => return Ok(()),
        Err(GadgetError::Comet(cause)) if cause.contains("already exists in cache") => {
            return Ok(());
        }
        Ok(Submitted { code, log }) => format!("code {code}, {log}"),
        Err(GadgetError::Comet(cause)) if cause.contains("too large") => cause,
        Err(error) => return Err(error),
    };
    Err(GadgetError::Stuck(format!(
        "the consumer chain turns down a `covenant/v1/` transaction: {}",
        covenant_protocol::printable(&cause)
    )))
}

impl Comet {
    /// Takes `tcp://`, as CometBFT's own config writes it, for `http://`.
    pub(crate) fn new(url: &str, chain: &ChainId) -> Result<Self, GadgetError> {
        let url = url.trim();
        let endpoint = Endpoint::new(url.strip_prefix("tcp://").unwrap_or(url), TIMEOUT);
        Ok(Self {
            endpoint: endpoint
                .map_err(|flaw| GadgetError::Comet(format!("the URL is not usable: {flaw}")))?,
            chain: chain.clone(),
        })
    }

    async fn call(&self, request: impl RequestMessage) -> Result<Vec<u8>, GadgetError> {
        let failed =
            |cause| GadgetError::Comet(format!("cannot reach {}: {cause}", self.endpoint.url));
        let post = self
            .endpoint
            .client
            .post(self.endpoint.url.clone())
            .header("content-type", "application/json");
        let response = post
            .body(request.into_json())
            .send()
            .await
            .map_err(|error| failed(describe_http_error(&error)))?;
        read_body(response, MAX_ANSWER_BYTES).await.map_err(failed)
    }

    pub(crate) async fn span(&self) -> Result<Span, GadgetError> {
        self.read_span(&self.call(status::Request).await?)
    }

    fn read_span(&self, body: &[u8]) -> Result<Span, GadgetError> {
        let Status {
            node_info,
            sync_info,
        } = result(body)?;
        if node_info.network != self.chain.as_str() {
            return Err(GadgetError::Comet(format!(
                "it is on chain {}, not {}",
                node_info.network, self.chain
            )));
        }
        let [earliest, latest] = [
            sync_info.earliest_block_height,
            sync_info.latest_block_height,
        ]
        .map(|height| ConsumerHeight(height.value()));
        Ok(Span { earliest, latest })
    }

    /// The header of the block that the node has decided at `height`.
    pub(crate) async fn header(&self, height: ConsumerHeight) -> Result<Header, GadgetError> {
        self.read_header(
            &self.call(commit::Request::new(asked(height)?)).await?,
            height,
        )
    }

    /// That header, with what its block carries for the gadget.
    pub(crate) async fn block(
        &self,
        height: ConsumerHeight,
    ) -> Result<(Header, Content), GadgetError> {
        let (header, transactions) = self.read_block(
            &self.call(block::Request::new(asked(height)?)).await?,
            height,
        )?;
        Ok((header, Content::of(&transactions)))
    }

    fn read_block(
        &self,
        body: &[u8],
        height: ConsumerHeight,
    ) -> Result<(Header, Vec<Vec<u8>>), GadgetError> {
        let Block { header, data } = result::<Whole>(body)?.block;
        let transactions: Result<Vec<_>, _> = data
            .txs
            .iter()
            .flatten()
            .map(|tx| STANDARD.decode(tx))
            .collect();
        match transactions {
            Ok(transactions)
                if header.is_at(&self.chain, height) && header.holds(&transactions) =>
            {
                Ok((header, transactions))
            }
            _ => Err(GadgetError::Comet(format!(
                "its block is not {height} of {}, or has other transactions than its header states",
                self.chain
            ))),
        }
    }

    /// Offers a transaction to the mempool. [`GadgetError::Stuck`] if the chain turns it down.
    pub(crate) async fn submit(&self, transaction: Vec<u8>) -> Result<(), GadgetError> {
        read_submitted(&self.call(tx_sync::Request::new(transaction)).await?)
    }

    fn read_header(&self, body: &[u8], height: ConsumerHeight) -> Result<Header, GadgetError> {
        let signed = result::<commit::Response>(body)?.signed_header;
        let header = Header(signed.header);
        if !header.is_at(&self.chain, height)
            || header.hash().0 != signed.commit.block_id.hash.as_bytes()
        {
            return Err(GadgetError::Comet(format!(
                "its commit is not for block {height} of {}, or not for its own header",
                self.chain
            )));
        }
        Ok(header)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use serde_json::Value;

    use super::*;

    fn reply(version: &str, name: &str) -> Option<Vec<u8>> {
        let Some(folder) = std::env::var_os("COVENANT_VECTORS") else {
            writeln!(
                std::io::stderr(),
                "skipped CometBFT's real replies: COVENANT_VECTORS is not set"
            )
            .unwrap();
            return None;
        };
        Some(
            std::fs::read(
                std::path::Path::new(&folder).join(format!("cometbft/{version}/{name}.json")),
            )
            .unwrap(),
        )
    }

    fn comet(chain: &str) -> Comet {
        Comet::new("tcp://127.0.0.1:1", &chain.parse().unwrap()).unwrap()
    }

    #[test]
    fn a_real_block_is_read_only_with_the_transactions_that_its_header_states() {
        for version in ["v0_37", "v0_38"] {
            let Some(body) = reply(version, "block_at_height_10") else {
                return;
            };
            let comet = comet("dockerchain");
            let mut json = serde_json::from_slice::<Value>(&body).unwrap();
            let (header, _) = comet.read_block(&body, ConsumerHeight(10)).unwrap();
            assert_eq!(
                header.hash(),
                json["result"]["block_id"]["hash"]
                    .as_str()
                    .unwrap()
                    .parse()
                    .unwrap()
            );
            assert!(comet.read_block(&body, ConsumerHeight(11)).is_err());
            json["result"]["block"]["data"]["txs"] = serde_json::json!(["YT1i"]);
            assert!(
                comet
                    .read_block(json.to_string().as_bytes(), ConsumerHeight(10))
                    .is_err()
            );
        }
    }

    #[test]
    fn real_replies_of_both_versions_give_the_hashes_that_the_node_itself_states() {
        for version in ["v0_37", "v0_38"] {
            let Some(status) = reply(version, "status") else {
                return;
            };
            let json = |name| {
                serde_json::from_slice::<Value>(&reply(version, name).unwrap()).unwrap()["result"]
                    .take()
            };
            let span = comet("dockerchain").read_span(&status).unwrap();
            assert_eq!(
                (span.earliest.0, span.latest.to_string().into()),
                (1, json("status")["sync_info"]["latest_block_height"].take())
            );
            assert!(
                comet("other")
                    .read_span(&status)
                    .unwrap_err()
                    .to_string()
                    .contains("on chain dockerchain, not other")
            );

            let commit = reply(version, "commit_at_height_10").unwrap();
            let header = comet("dockerchain")
                .read_header(&commit, ConsumerHeight(10))
                .unwrap();
            let stated = |meta: &Value| meta["block_id"]["hash"].as_str().unwrap().parse().unwrap();
            let metas = json("blockchain_from_1_to_10")["block_metas"].take();
            assert_eq!(
                (header.hash(), header.parent()),
                (stated(&metas[0]), Some(stated(&metas[1])))
            );
            for meta in metas.as_array().unwrap() {
                let header = Header::deserialize(&meta["header"]).unwrap();
                let stored: Header =
                    serde_json::from_str(&serde_json::to_string(&header).unwrap()).unwrap();
                assert_eq!(
                    (stored.hash(), stored.parent().is_none()),
                    (stated(meta), header.height().0 == 1)
                );
            }

            let edited = String::from_utf8(commit.clone())
                .unwrap()
                .replace("\"app\": \"1\"", "\"app\": \"2\"");
            assert!(
                comet("dockerchain")
                    .read_header(edited.as_bytes(), ConsumerHeight(10))
                    .is_err()
            );
            assert!(
                comet("dockerchain")
                    .read_header(&commit, ConsumerHeight(11))
                    .is_err()
            );
            let refused = comet("dockerchain").read_header(
                &reply(version, "block_at_height_0").unwrap(),
                ConsumerHeight(0),
            );
            assert!(
                refused
                    .unwrap_err()
                    .to_string()
                    .contains("height must be greater than 0")
            );
        }
    }
}
