//! Which of the coordinators on one database runs attempts and spends the fee wallet.
//!
//! The leader holds an advisory lock in a session of its own, which the server ends when the process dies or falls
//! silent. Challenges are stored through that session before they are sent, so one that has lost the lock without
//! knowing can send nothing new.

use std::sync::Arc;
use std::time::Duration;

use covenant_chain::{PostId, Shelf};
use covenant_protocol::{Height, PublicKey};
use covenant_store::StoreError;
use futures_util::future::BoxFuture;
use sqlx::{Connection, Executor, PgConnection};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::backend::{Backend, either, in_time};

/// For how long another must be fitter before the leader makes way.
const GRACE: Duration = Duration::from_secs(5);

/// Keeps a silent session for ten seconds, and the table of coordinators short.
const SESSION: &str = "SET idle_session_timeout = '10s'; DELETE FROM coordinators WHERE seen_at < now() - interval '1 hour'";
/// States our fitness, and returns the best of the others'.
const HEARTBEAT: &str = "WITH ours AS (
         INSERT INTO coordinators VALUES ($1, $2, now()) ON CONFLICT (id) DO UPDATE SET fitness = $2, seen_at = now()
     ) SELECT max(fitness) FROM coordinators WHERE id != $1 AND seen_at > now() - interval '3 seconds'";
const TAKE: &str =
    "SELECT pg_try_advisory_lock(hashtext('covenant lead'), hashtext(current_schema()))";

/// How well a coordinator could lead: more is better.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Fitness(pub(crate) i64);

/// One unbroken time as leader.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Term(u64);

struct Session {
    connection: PgConnection,
    term: Option<Term>,
    outdone_since: Option<Instant>,
}

/// The session is taken out while it is in use, so that an error or a cancellation closes it.
#[derive(Default)]
struct State {
    session: Option<Session>,
    terms: u64,
}

pub(crate) struct Lead {
    backend: Arc<Backend>,
    id: i64,
    state: Mutex<State>,
}

impl Lead {
    pub(crate) fn new(backend: Arc<Backend>) -> Arc<Self> {
        let id = getrandom::u64()
            .expect("the system has randomness")
            .cast_signed();
        Arc::new(Self {
            backend,
            id,
            state: Mutex::default(),
        })
    }

    /// Takes, keeps or gives up the lead. To be called at least once a second.
    pub(crate) async fn contend(&self, fitness: Fitness) -> Result<Option<Term>, StoreError> {
        let Backend::Postgres(pool) = &*self.backend else {
            return Ok(Some(Term(0)));
        };
        let state = &mut *self.state.lock().await;
        in_time(async {
            let mut session = match state.session.take() {
                Some(session) => session,
                None => {
                    let mut connection = pool.acquire().await?.detach();
                    connection.execute(SESSION).await?;
                    Session {
                        connection,
                        term: None,
                        outdone_since: None,
                    }
                }
            };
            let heartbeat = sqlx::query_scalar(HEARTBEAT).bind(self.id).bind(fitness.0);
            let best: Option<i64> = heartbeat.fetch_one(&mut session.connection).await?;
            let outdone = best.map(Fitness) > Some(fitness);
            session.outdone_since =
                outdone.then(|| session.outdone_since.unwrap_or_else(Instant::now));
            if session.term.is_some()
                && session
                    .outdone_since
                    .is_some_and(|since| since.elapsed() > GRACE)
            {
                return session.connection.close().await.map(|()| None);
            }
            if session.term.is_none()
                && !outdone
                && sqlx::query_scalar(TAKE)
                    .fetch_one(&mut session.connection)
                    .await?
            {
                state.terms += 1;
                session.term = Some(Term(state.terms));
            }
            Ok(state.session.insert(session).term)
        })
        .await
    }

    /// The posts of `wallet`, which can be changed for as long as `term` lasts.
    pub(crate) fn shelf(self: &Arc<Self>, term: Term, wallet: PublicKey) -> Arc<dyn Shelf> {
        Arc::new(Posts {
            lead: Arc::clone(self),
            term,
            wallet: wallet.to_string(),
        })
    }
}

struct Posts {
    lead: Arc<Lead>,
    term: Term,
    wallet: String,
}

impl Posts {
    /// Without `row`, the post is deleted.
    async fn change(&self, id: PostId, row: Option<(Height, String)>) -> Result<(), StoreError> {
        macro_rules! statement {
            () => {
                match row {
                    Some((deadline, post)) => sqlx::query(
                        "INSERT INTO posts VALUES ($1, $2, $3, $4)
                         ON CONFLICT (id, wallet) DO UPDATE SET deadline = excluded.deadline, post = excluded.post",
                    )
                    .bind(id.to_string())
                    .bind(&self.wallet)
                    .bind(i64::from(deadline.0))
                    .bind(post),
                    None => sqlx::query("DELETE FROM posts WHERE id = $1 AND wallet = $2").bind(id.to_string()).bind(&self.wallet),
                }
            };
        }
        if let Backend::Sqlite(database) = &*self.lead.backend {
            return in_time(statement!().execute(database.pool()))
                .await
                .map(drop);
        }
        let mut state = self.lead.state.lock().await;
        let session = state
            .session
            .take_if(|session| session.term == Some(self.term));
        let mut session = session
            .ok_or_else(|| StoreError::Unavailable("another coordinator leads now".into()))?;
        in_time(statement!().execute(&mut session.connection)).await?;
        state.session = Some(session);
        Ok(())
    }
}

impl Shelf for Posts {
    fn load(&self) -> BoxFuture<'_, Result<Vec<String>, StoreError>> {
        let sql = "SELECT post FROM posts WHERE wallet = $1";
        Box::pin(async move {
            either!(&*self.lead.backend, pool => in_time(sqlx::query_scalar(sql).bind(&self.wallet).fetch_all(pool)).await)
        })
    }

    fn put(
        &self,
        id: PostId,
        deadline: Height,
        post: String,
    ) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(self.change(id, Some((deadline, post))))
    }

    fn remove(&self, id: PostId) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(self.change(id, None))
    }
}
