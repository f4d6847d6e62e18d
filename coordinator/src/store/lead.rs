//! Which of the coordinators on one database runs attempts and spends the fee wallet.
//!
//! The leader holds an advisory lock in a session of its own, which the server ends when the
//! process dies or falls silent. Challenges are stored through that session before they are sent,
//! so a coordinator that has lost the lock without knowing can send nothing new.

use std::sync::Arc;

use covenant_store::StoreError;
use sqlx::postgres::PgArguments;
use sqlx::query::Query;
use sqlx::{Connection, Executor, PgConnection, PgPool, Postgres};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::backend::Backend;
use crate::scheduler::{Candidacy, Fitness, LeadChange, Term};

/// Keeps a silent session for ten seconds, and the table of coordinators short.
const BEGIN_SESSION: &str = "SET idle_session_timeout = '10s';
     DELETE FROM coordinators WHERE seen_at < now() - interval '1 hour'";
/// States our fitness, and returns the best of the others'.
const HEARTBEAT: &str = "WITH ours AS (
         INSERT INTO coordinators VALUES ($1, $2, now(), true)
         ON CONFLICT (id) DO UPDATE SET fitness = $2, seen_at = now()
     ) SELECT max(fitness) FROM coordinators WHERE id != $1 AND seen_at > now() - interval '3 seconds'";
/// Takes the lock if it is free. Committees in different schemas of one database have different
/// locks.
const TRY_LOCK: &str =
    "SELECT pg_try_advisory_lock(hashtext('covenant lead'), hashtext(current_schema()))";

/// The connection that holds the lock, or may take it.
struct Session {
    connection: PgConnection,
    began: Instant,
    candidacy: Candidacy,
    /// The term in which it holds the lock.
    term: Option<Term>,
}

impl Session {
    async fn open(pool: &PgPool) -> Result<Self, sqlx::Error> {
        // Outside the pool, so that nothing else can use the connection or keep it alive.
        let mut connection = pool.acquire().await?.detach();
        connection.execute(BEGIN_SESSION).await?;
        Ok(Self {
            connection,
            began: Instant::now(),
            candidacy: Candidacy::default(),
            term: None,
        })
    }
}

#[derive(Default)]
struct State {
    /// It is taken out while it is in use, so that an error or a cancellation closes it and frees
    /// the lock.
    session: Option<Session>,
    terms_begun: u64,
}

/// One coordinator's claim to the lead.
pub(crate) struct Lead {
    pub(super) backend: Arc<Backend>,
    /// Names this process in the table of coordinators.
    id: i64,
    state: Mutex<State>,
}

impl Lead {
    pub(crate) fn new(backend: Arc<Backend>) -> Arc<Self> {
        let id = getrandom::u64().expect("the system has randomness");
        Arc::new(Self {
            backend,
            id: id.cast_signed(),
            state: Mutex::default(),
        })
    }

    /// Takes, keeps or gives up the lead, and returns the term in which we lead. Call it at least
    /// once a second.
    pub(crate) async fn contend(&self, fitness: Fitness) -> Result<Option<Term>, StoreError> {
        let Backend::Postgres(shared) = &*self.backend else {
            // A SQLite file has one coordinator, which always leads.
            return Ok(Some(Term(0)));
        };
        let mut state = self.state.lock().await;
        self.backend
            .in_time(self.heartbeat(&mut state, &shared.pool, fitness))
            .await
    }

    async fn heartbeat(
        &self,
        state: &mut State,
        pool: &PgPool,
        fitness: Fitness,
    ) -> Result<Option<Term>, sqlx::Error> {
        let mut session = match state.session.take() {
            Some(session) => session,
            None => Session::open(pool).await?,
        };
        let heartbeat = sqlx::query_scalar(HEARTBEAT).bind(self.id).bind(fitness.0);
        let best_other: Option<i64> = heartbeat.fetch_one(&mut session.connection).await?;
        let change = session.candidacy.handle_heartbeat(
            session.began.elapsed(),
            session.term.is_some(),
            fitness,
            best_other.map(Fitness),
        );
        match change {
            Some(LeadChange::MakeWay) => {
                session.connection.close().await?;
                return Ok(None);
            }
            Some(LeadChange::TryToLead) => {
                let try_lock = sqlx::query_scalar(TRY_LOCK);
                if try_lock.fetch_one(&mut session.connection).await? {
                    state.terms_begun += 1;
                    session.term = Some(Term(state.terms_begun));
                }
            }
            None => {}
        }
        Ok(state.session.insert(session).term)
    }

    /// Runs a statement in the session that holds the lock for `term`. It fails if that term is
    /// over.
    pub(super) async fn execute_in(
        &self,
        term: Term,
        statement: Query<'_, Postgres, PgArguments>,
    ) -> Result<(), StoreError> {
        let mut state = self.state.lock().await;
        let Some(mut session) = state.session.take_if(|session| session.term == Some(term)) else {
            let cause = "another coordinator leads now";
            return Err(StoreError::Unavailable(cause.into()));
        };
        self.backend
            .in_time(statement.execute(&mut session.connection))
            .await?;
        state.session = Some(session);
        Ok(())
    }
}
