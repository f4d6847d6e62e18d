//! A client for a CometBFT node's RPC, versions 0.37 and 0.38.

mod error;
#[cfg(test)]
mod tests;

use std::time::{Duration, SystemTime};

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD;
use covenant_chain::{Endpoint, describe_http_error, read_body};
use covenant_daemon::compute;
use covenant_finality::timestamping::Content;
use covenant_finality::{ChainId, ConsumerHeight, Header};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use tendermint_rpc::endpoint::broadcast::tx_sync;
use tendermint_rpc::endpoint::{block, commit, status};
use tendermint_rpc::request::RequestMessage;
use tendermint_rpc::response::Wrapper;

use self::error::Reason;
pub(crate) use self::error::{CometError, Rejection};

const TIMEOUT: Duration = Duration::from_secs(30);
/// CometBFT allows no block over 100 MiB, and sends its transactions in base64.
const MAX_ANSWER_BYTES: usize = 160 * 1024 * 1024;

/// The range of heights whose blocks a node has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) earliest: ConsumerHeight,
    pub(crate) latest: ConsumerHeight,
}

/// What a node says of its own progress.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct SyncStatus {
    pub(crate) span: Span,
    /// The time in its latest block, if it has a block.
    pub(crate) latest_time: Option<SystemTime>,
    pub(crate) is_catching_up: bool,
}

/// The consumer chain's answer to a transaction.
#[derive(Debug, PartialEq, Eq)]
#[must_use]
pub(crate) enum Submission {
    /// The mempool has taken the transaction, or has seen it before.
    Accepted,
    /// The chain does not take this transaction. It may well take another.
    Rejected(Rejection),
}

/// The part of `/status` that is needed. The rest holds key types and version strings in which
/// chains differ.
#[derive(Deserialize)]
struct StatusReply {
    node_info: NodeInfo,
    sync_info: status::SyncInfo,
}

#[derive(Deserialize)]
struct NodeInfo {
    network: String,
}

#[derive(Deserialize)]
struct BlockReply {
    block: Block,
}

#[derive(Deserialize)]
struct Block {
    header: Header,
    data: BlockData,
}

#[derive(Deserialize)]
struct BlockData {
    txs: Option<Vec<String>>,
}

/// The application's verdict on a transaction. Code 0 accepts it.
#[derive(Deserialize)]
struct CheckTxReply {
    code: u32,
    #[serde(default)]
    log: String,
}

/// A client for one CometBFT node. It checks that each answer belongs to the expected chain.
#[derive(Debug, Clone)]
pub(crate) struct Comet {
    endpoint: Endpoint,
    chain: ChainId,
}

impl Comet {
    /// Makes a client, without calling the node. A `tcp://` URL, as in CometBFT's own config, is
    /// read as `http://`.
    pub(crate) fn new(url: &str, chain: &ChainId) -> Result<Self, CometError> {
        let url = url.trim();
        let url = url.strip_prefix("tcp://").unwrap_or(url);
        Ok(Self {
            endpoint: Endpoint::new(url, TIMEOUT).map_err(CometError::BadUrl)?,
            chain: chain.clone(),
        })
    }

    /// Returns the heights whose blocks the node has.
    pub(crate) async fn span(&self) -> Result<Span, CometError> {
        Ok(self.sync_status().await?.span)
    }

    /// Returns how far the node has come, and whether it is still catching up.
    pub(crate) async fn sync_status(&self) -> Result<SyncStatus, CometError> {
        let body = self.call(status::Request).await?;
        self.read_status(&body).map_err(|error| self.redact(error))
    }

    /// Returns the header of the block that the node has decided at `height`.
    pub(crate) async fn header(&self, height: ConsumerHeight) -> Result<Header, CometError> {
        let body = self.call(commit::Request::new(rpc_height(height)?)).await?;
        self.read_header(&body, height)
            .map_err(|error| self.redact(error))
    }

    /// Returns that header, and what its block carries for the gadget.
    pub(crate) async fn block(
        &self,
        height: ConsumerHeight,
    ) -> Result<(Header, Content), CometError> {
        let body = self.call(block::Request::new(rpc_height(height)?)).await?;
        // Parsing and hashing a large block takes long enough to hold up other tasks.
        let comet = self.clone();
        compute(move || {
            let (header, transactions) = comet.read_block(&body, height)?;
            Ok((header, Content::of(&transactions)))
        })
        .await
        .map_err(|error| self.redact(error))
    }

    /// Offers a transaction to the mempool. An error says nothing about the transaction.
    pub(crate) async fn offer(&self, transaction: Vec<u8>) -> Result<Submission, CometError> {
        let body = self.call(tx_sync::Request::new(transaction)).await?;
        match read_submission(&body).map_err(|error| self.redact(error))? {
            Submission::Accepted => Ok(Submission::Accepted),
            Submission::Rejected(rejection) => {
                Ok(Submission::Rejected(rejection.redacted(&self.endpoint)))
            }
        }
    }

    fn redact(&self, error: CometError) -> CometError {
        error.redacted(&self.endpoint)
    }

    async fn call(&self, request: impl RequestMessage) -> Result<Vec<u8>, CometError> {
        let Endpoint { url, client } = &self.endpoint;
        let unreachable = |cause: String| CometError::Unreachable {
            url: self.endpoint.shown(),
            cause: self.endpoint.redact(&cause),
        };
        let response = client
            .post(url.clone())
            .header("content-type", "application/json")
            .body(request.into_json())
            .send()
            .await
            .map_err(|error| unreachable(describe_http_error(&error)))?;
        let status = response.status();
        let body = read_body(response, MAX_ANSWER_BYTES)
            .await
            .map_err(unreachable)?;
        // CometBFT sends some of its own errors with such a status too, but always as JSON-RPC.
        if !status.is_success() && serde_json::from_slice::<Wrapper<IgnoredAny>>(&body).is_err() {
            return Err(unreachable(format!("HTTP status {status}")));
        }
        Ok(body)
    }

    fn read_status(&self, body: &[u8]) -> Result<SyncStatus, CometError> {
        let status: StatusReply = read_result(body)?;
        if status.node_info.network != self.chain.as_str() {
            return Err(CometError::WrongChain {
                found: status.node_info.network,
                expected: self.chain.clone(),
            });
        }
        let info = status.sync_info;
        let span = Span {
            earliest: ConsumerHeight(info.earliest_block_height.value()),
            latest: ConsumerHeight(info.latest_block_height.value()),
        };
        // A node without blocks gives the start of 1970, or an earlier time.
        let seconds = u64::try_from(info.latest_block_time.unix_timestamp()).ok();
        let latest_time = seconds
            .filter(|_| span.latest > ConsumerHeight(0))
            .and_then(|seconds| SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds)));
        Ok(SyncStatus {
            span,
            latest_time,
            is_catching_up: info.catching_up,
        })
    }

    fn read_header(&self, body: &[u8], height: ConsumerHeight) -> Result<Header, CometError> {
        let signed = read_result::<commit::Response>(body)?.signed_header;
        let header = Header(signed.header);
        let is_committed = header.hash().0 == signed.commit.block_id.hash.as_bytes();
        if !header.is_at(&self.chain, height) || !is_committed {
            return Err(CometError::WrongCommit(self.chain.clone(), height));
        }
        Ok(header)
    }

    fn read_block(
        &self,
        body: &[u8],
        height: ConsumerHeight,
    ) -> Result<(Header, Vec<Vec<u8>>), CometError> {
        let wrong_block = || CometError::WrongBlock(self.chain.clone(), height);
        let Block { header, data } = read_result::<BlockReply>(body)?.block;
        let mut transactions = Vec::new();
        for encoded in data.txs.unwrap_or_default() {
            transactions.push(STANDARD.decode(encoded).map_err(|_| wrong_block())?);
        }
        if !header.is_at(&self.chain, height) || !header.holds(&transactions) {
            return Err(wrong_block());
        }
        Ok((header, transactions))
    }
}

/// Converts a height to the RPC's type, which ends at 2⁶³ − 1.
fn rpc_height<T: TryFrom<u64>>(height: ConsumerHeight) -> Result<T, CometError> {
    T::try_from(height.0).map_err(|_| CometError::NoSuchHeight(height))
}

/// Takes the result out of a JSON-RPC reply.
fn read_result<T: DeserializeOwned>(body: &[u8]) -> Result<T, CometError> {
    let reply: Wrapper<T> =
        serde_json::from_slice(body).map_err(|error| CometError::Unreadable(error.to_string()))?;
    reply.into_result().map_err(CometError::from_rpc)
}

fn read_submission(body: &[u8]) -> Result<Submission, CometError> {
    match read_result(body) {
        Ok(CheckTxReply { code: 0, .. }) => Ok(Submission::Accepted),
        Ok(CheckTxReply { code, log }) => {
            Ok(Submission::Rejected(Rejection::Application { code, log }))
        }
        Err(CometError::Refused { reason, message }) => match reason {
            Reason::AlreadyInCache => Ok(Submission::Accepted),
            Reason::TooLarge => Ok(Submission::Rejected(Rejection::TooLarge(message))),
            Reason::Other => Err(CometError::Refused { reason, message }),
        },
        Err(error) => Err(error),
    }
}
