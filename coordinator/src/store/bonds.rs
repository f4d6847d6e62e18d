//! The table of requests and their ends.

use std::sync::Arc;

use covenant_daemon::compute;
use covenant_protocol::api::{BondPage, BondState, BondStatus};
use covenant_protocol::{PublicKey, Request, RequestId};
use covenant_store::StoreError;
use serde::Serialize;
use sqlx::postgres::PgListener;
use tokio::sync::Semaphore;

use super::backend::{Backend, either};
use super::document::{Document, from_json, to_json};
use super::writer::{Change, NewBond, WriteQueue, Writer};
use crate::client_key::ClientKey;
use crate::scheduler::{Caller, Charge, RequestEnd};

/// How many pages may be parsed at once. Anyone can ask for one, so they must not take every
/// thread.
const MAX_PARSING_PAGES: usize = 2;

/// How many requests the database holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Counts {
    /// Those that have a package.
    pub signed: u64,
    /// Those that are still to be signed.
    pub pending: u64,
    /// Those that can never be signed.
    pub refused: u64,
}

/// The coordinator's database.
pub(crate) struct Store {
    pub(crate) backend: Arc<Backend>,
    writes: WriteQueue,
    page_permits: Arc<Semaphore>,
}

/// A bond's `number`, `id`, `attempts`, `package`, `packed_package` and `refusal`.
type StatusRow = (
    i64,
    String,
    i64,
    Option<String>,
    Option<Vec<u8>>,
    Option<String>,
);

/// A pending bond's `request`, and its `packed_request`, `client` and `has_token` from `waiting`.
type PendingRow = (String, Option<Vec<u8>>, Option<Vec<u8>>, Option<bool>);

/// A request that has not ended.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Pending {
    pub(crate) request: Request,
    /// The first release did not store who sent a request.
    pub(crate) caller: Option<Caller<ClientKey>>,
}

fn parse_id(id: &str) -> Result<RequestId, StoreError> {
    id.parse().map_err(|_| StoreError::Damaged("bond"))
}

fn parse_status(row: StatusRow) -> Result<BondStatus, StoreError> {
    let (_, id, attempts, package, packed, refusal) = row;
    let state = match (&package, &refusal) {
        (Some(_), _) => BondState::Signed,
        (None, Some(_)) => BondState::Refused,
        (None, None) => BondState::Pending,
    };
    let package = package.map(|text| Document { text, packed });
    Ok(BondStatus {
        attempts: u32::try_from(attempts).unwrap_or(u32::MAX),
        reason: refusal.as_deref().map(from_json).transpose()?,
        package: package.as_ref().map(Document::parse).transpose()?,
        ..BondStatus::new(parse_id(&id)?, state)
    })
}

fn parse_pending((text, packed, client, has_token): PendingRow) -> Result<Pending, StoreError> {
    let key = client.map(<[u8; 16]>::try_from).transpose();
    let key = key.map_err(|_| StoreError::Damaged("bond"))?.map(ClientKey);
    let caller = match has_token {
        Some(true) => key.map(Caller::Token),
        Some(false) | None => key.map(Caller::Anonymous),
    };
    let request = Document { text, packed }.parse()?;
    Ok(Pending { request, caller })
}

impl Store {
    /// A store, and the writer that must run for any request to change.
    pub(crate) fn new(backend: Backend) -> (Self, Writer) {
        let backend = Arc::new(backend);
        let (writes, writer) = Writer::new(Arc::clone(&backend));
        let store = Self {
            backend,
            writes,
            page_permits: Arc::new(Semaphore::new(MAX_PARSING_PAGES)),
        };
        (store, writer)
    }

    /// Adds a pending request, and `charge` to its caller's daily total. Returns false, and adds
    /// neither, if the request was there already.
    pub(crate) async fn insert(
        &self,
        id: RequestId,
        request: &Request,
        caller: Caller<ClientKey>,
        charge: Option<Charge>,
    ) -> Result<bool, StoreError> {
        let change = Change::Insert(NewBond {
            validator: request.validator,
            request: Document::new(request, self.backend.layout()),
            caller,
            charge,
        });
        self.writes.write(id, change).await
    }

    /// Adds one to the number of a request's attempts.
    pub(crate) async fn count_attempt(&self, id: RequestId) -> Result<(), StoreError> {
        self.writes.write(id, Change::Attempt).await.map(drop)
    }

    /// Stores a request's end. Returns false if it had one: only the first counts, so that it
    /// always gives one bond.
    pub(crate) async fn finish(&self, id: RequestId, end: &RequestEnd) -> Result<bool, StoreError> {
        let change = match end {
            RequestEnd::Signed(package) => Change::Finish {
                package: Some(Document::new(package, self.backend.layout())),
                refusal: None,
            },
            RequestEnd::Refused(refusal) => Change::Finish {
                package: None,
                refusal: Some(to_json(refusal)),
            },
        };
        self.writes.write(id, change).await
    }

    /// What is stored of a request, if anything is.
    pub(crate) async fn get(&self, id: RequestId) -> Result<Option<BondStatus>, StoreError> {
        let sql = "SELECT number, id, attempts, package, packed_package, refusal FROM bonds WHERE id = $1";
        let row: Option<StatusRow> = either!(&*self.backend, pool => {
            let query = sqlx::query_as(sql).bind(id.to_string());
            self.backend.in_time(query.fetch_optional(pool)).await?
        });
        row.map(parse_status).transpose()
    }

    /// Up to `limit` of a validator's signed bonds whose numbers are above `after`, oldest first.
    pub(crate) async fn page(
        &self,
        validator: PublicKey,
        after: u64,
        limit: u8,
    ) -> Result<BondPage, StoreError> {
        let sql = "SELECT number, id, attempts, package, packed_package, refusal FROM bonds
             WHERE validator = $1 AND number > $2 AND package IS NOT NULL ORDER BY number LIMIT $3";
        let after = i64::try_from(after).unwrap_or(i64::MAX);
        // One row more than the page holds shows whether another page follows.
        let wanted = i64::from(limit) + 1;
        let mut rows: Vec<StatusRow> = either!(&*self.backend, pool => {
            let query = sqlx::query_as(sql).bind(validator.to_string()).bind(after).bind(wanted);
            self.backend.in_time(query.fetch_all(pool)).await?
        });
        let has_more = rows.len() > limit.into();
        rows.truncate(limit.into());
        let last_number = rows.last().map(|(number, ..)| number.cast_unsigned());

        // Parsing checks every key of every package, which takes long for a large committee.
        let permit = Arc::clone(&self.page_permits).acquire_owned().await;
        let bonds = compute(move || {
            let _permit = permit;
            rows.into_iter().map(parse_status).collect::<Result<_, _>>()
        });
        Ok(BondPage {
            bonds: bonds.await?,
            next: last_number.filter(|_| has_more),
        })
    }

    /// The pending requests, oldest first.
    pub(crate) async fn pending(&self) -> Result<Vec<RequestId>, StoreError> {
        let sql = "SELECT id FROM bonds WHERE package IS NULL AND refusal IS NULL ORDER BY number";
        let ids: Vec<String> = either!(&*self.backend, pool => {
            self.backend.in_time(sqlx::query_scalar(sql).fetch_all(pool)).await?
        });
        ids.iter().map(|id| parse_id(id)).collect()
    }

    /// The request, if it is pending.
    pub(crate) async fn pending_request(
        &self,
        id: RequestId,
    ) -> Result<Option<Pending>, StoreError> {
        let sql = "SELECT request, packed_request, client, has_token FROM bonds LEFT JOIN waiting USING (id)
             WHERE id = $1 AND package IS NULL AND refusal IS NULL";
        let row: Option<PendingRow> = either!(&*self.backend, pool => {
            let query = sqlx::query_as(sql).bind(id.to_string());
            self.backend.in_time(query.fetch_optional(pool)).await?
        });
        row.map(parse_pending).transpose()
    }

    /// Listens for the ids of requests as any coordinator begins or ends them. It is `None` for
    /// SQLite.
    pub(crate) async fn notices(&self) -> Result<Option<PgListener>, StoreError> {
        let Backend::Postgres(shared) = &*self.backend else {
            return Ok(None);
        };
        let mut listener = self
            .backend
            .in_time(PgListener::connect_with(&shared.pool))
            .await?;
        self.backend
            .in_time(listener.listen("covenant_bonds"))
            .await?;
        Ok(Some(listener))
    }

    /// How many requests there are in each state.
    pub(crate) async fn counts(&self) -> Result<Counts, StoreError> {
        // Each of the three reads an index alone, which a count of the refused ones could not.
        let sql = "SELECT (SELECT count(*) FROM bonds),
             (SELECT count(*) FROM bonds WHERE package IS NOT NULL),
             (SELECT count(*) FROM bonds WHERE package IS NULL AND refusal IS NULL)";
        let (all, signed, pending): (i64, i64, i64) = either!(&*self.backend, pool => {
            self.backend.in_time(sqlx::query_as(sql).fetch_one(pool)).await?
        });
        Ok(Counts {
            signed: signed.cast_unsigned(),
            pending: pending.cast_unsigned(),
            refused: (all - signed - pending).cast_unsigned(),
        })
    }
}
