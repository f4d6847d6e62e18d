//! One suite, on SQLite and on PostgreSQL.

mod clients;
mod layouts;
mod packing;

use std::sync::Arc;
use std::time::Duration;

use bitcoin::Amount;
use covenant_chain::{Post, PostId, PostStore};
use covenant_config::Location;
use covenant_protocol::fallback::Record;
use covenant_protocol::{
    CommitteeId, Height, IdentityKey, Package, PublicKey, Refusal, RequestId, Tag,
};
use covenant_store::scratch::Postgres;
use covenant_store::{Database, StoreError, unix_time};
use futures_util::future::join_all;
use tempfile::TempDir;

use super::backend::either;
use super::*;
use crate::client_key::ClientKey;
use crate::scheduler::{Caller, Charge, Day, Fitness, RequestEnd, spent_in_period};

const COMMITTEE: CommitteeId = CommitteeId([1; 32]);
const STRANGER: Caller<ClientKey> = Caller::Anonymous(ClientKey([1; 16]));

/// A package whose request differs from the others by its fee.
fn package(fee_sat: u32) -> Package {
    let json = include_str!("../../../../protocol/src/package/format-1.json");
    let mut package: Package = serde_json::from_str(json).unwrap();
    package.request.fee_sat = fee_sat;
    package.id = package.request.id();
    package
}

fn signed(package: &Package) -> RequestEnd {
    RequestEnd::Signed(Box::new(package.clone()))
}

fn post(number: u8) -> PostId {
    Post::new(Record::consumer(vec![number]), Height(0), None).id()
}

fn wallet(number: u8) -> PublicKey {
    IdentityKey::from_bytes(&[number; 32]).unwrap().public()
}

/// The last deadline among the posts that are not those of wallet `number`.
async fn others_deadline(store: &Store, number: u8) -> Option<Height> {
    let posts = store.others_posts(wallet(number), Height(0)).await.unwrap();
    posts.iter().map(|(deadline, _)| *deadline).max()
}

async fn open(location: &Location) -> Store {
    let (store, writer) = Store::new(Backend::open(location, COMMITTEE).await.unwrap());
    tokio::spawn(writer.run());
    store
}

/// A store in a file, which lasts as long as the folder.
async fn sqlite() -> (TempDir, Store) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    Database::create(&path, SCHEMA).await.unwrap();
    (dir, open(&Location::File(path)).await)
}

/// A store on a server of its own.
async fn postgres() -> (Postgres, Store) {
    let server = Postgres::start().expect("this test needs PostgreSQL: initdb is not installed");
    let store = open(&server.url().into()).await;
    (server, store)
}

/// Stores a stranger's request, free of charge.
async fn insert(store: &Store, package: &Package) -> Result<bool, StoreError> {
    store
        .insert(package.id, &package.request, STRANGER, None)
        .await
}

/// Stores a request and its package.
async fn sign(store: &Store, fee_sat: u32) -> RequestId {
    let package = package(fee_sat);
    assert!(insert(store, &package).await.unwrap());
    assert!(store.finish(package.id, &signed(&package)).await.unwrap());
    package.id
}

/// The number that a query gives.
async fn count(store: &Store, sql: &'static str) -> i64 {
    either!(&*store.backend, pool => sqlx::query_scalar(sql).fetch_one(pool).await).unwrap()
}

/// Takes the lead, which must be free, and returns the first wallet's posts.
async fn take_lead(lead: &Arc<Lead>) -> LeaderPosts {
    let term = lead.contend(Fitness(1)).await.unwrap().unwrap();
    LeaderPosts::new(lead, term, wallet(1))
}

async fn spend(store: &Store, post: PostId, amount_sat: u64) {
    let amount = Amount::from_sat(amount_sat);
    store.record_spending(post, amount).await.unwrap();
}

async fn spent_today_sat(store: &Store) -> u64 {
    spent_in_period(&store.recent_spending().await.unwrap(), unix_time()).to_sat()
}

/// The claims that hold for both kinds. Each takes an empty store.
mod claims {
    use super::*;

    pub(super) async fn a_request_is_stored_once_and_its_first_end_is_its_only_one(store: Store) {
        let first = package(1);
        let inserted = join_all((0..20).map(|_| insert(&store, &first))).await;
        let inserted = inserted.into_iter().map(Result::unwrap);
        assert_eq!(inserted.filter(|&is_new| is_new).count(), 1);
        assert_eq!(store.pending().await.unwrap(), [first.id]);
        let stored = store.pending_request(first.id).await.unwrap();
        assert_eq!(stored.unwrap().request, first.request);
        join_all((0..3).map(|_| store.count_attempt(first.id))).await;

        let other = Package {
            members: Vec::new(),
            ..first.clone()
        };
        let refusal = Refusal::new(Tag::LockTooShort, "a \0 and a ' stay text");
        let refused = RequestEnd::Refused(refusal.clone());
        assert!(store.finish(first.id, &signed(&first)).await.unwrap());
        assert!(!store.finish(first.id, &signed(&other)).await.unwrap());
        assert!(!store.finish(first.id, &refused).await.unwrap());
        let status = store.get(first.id).await.unwrap().unwrap();
        assert_eq!(status.attempts, 3);
        assert_eq!(status.package, Some(first));
        assert_eq!(status.reason, None);

        let second = package(2);
        insert(&store, &second).await.unwrap();
        store.finish(second.id, &refused).await.unwrap();
        let status = store.get(second.id).await.unwrap().unwrap();
        assert_eq!(status.reason, Some(refusal));
        assert_eq!(store.pending_request(second.id).await.unwrap(), None);

        let counts = Counts {
            signed: 1,
            pending: 0,
            refused: 1,
        };
        assert_eq!(store.counts().await.unwrap(), counts);
        assert_eq!(store.get(package(3).id).await.unwrap(), None);
    }

    pub(super) async fn pages_hold_a_validators_signed_bonds_in_order(store: Store) {
        let mut ids = Vec::new();
        for fee_sat in 1..=3 {
            ids.push(sign(&store, fee_sat).await);
        }
        let pending = package(4);
        insert(&store, &pending).await.unwrap();
        let validator = pending.request.validator;

        let first = store.page(validator, 0, 2).await.unwrap();
        let last = store.page(validator, first.next.unwrap(), 2).await.unwrap();
        let listed = first.bonds.iter().chain(&last.bonds).map(|bond| bond.id);
        assert_eq!(Vec::from_iter(listed), ids);
        assert_eq!(last.next, None);
        assert_eq!(store.page(wallet(9), 0, 2).await.unwrap().bonds, []);
        assert_eq!(store.page(validator, u64::MAX, 2).await.unwrap().bonds, []);
    }

    pub(super) async fn a_caller_that_is_cancelled_holds_up_no_other(store: Store) {
        for number in 0..20 {
            let cancelled = package(100 + number);
            let inserting = insert(&store, &cancelled);
            let patience = Duration::from_micros(u64::from(number) * 100);
            _ = tokio::time::timeout(patience, inserting).await;
            sign(&store, number).await;
        }
        let counts = Counts {
            signed: 20,
            pending: 20,
            refused: 0,
        };
        assert_eq!(store.counts().await.unwrap(), counts);
    }

    pub(super) async fn spending_only_rises_and_posts_are_kept_by_wallet(store: Store) {
        for (number, amount_sat) in [(1, 500), (1, 900), (1, 700), (2, 50)] {
            spend(&store, post(number), amount_sat).await;
        }
        assert_eq!(spent_today_sat(&store).await, 950);

        let lead = Lead::new(Arc::clone(&store.backend));
        let term = lead.contend(Fitness(1)).await.unwrap().unwrap();
        let ours = LeaderPosts::new(&lead, term, wallet(1));
        for (number, text) in [(1, "old"), (1, "new"), (2, "gone")] {
            let put = ours.put(post(number), Height(70), text.into());
            put.await.unwrap();
        }
        ours.remove(post(2)).await.unwrap();
        assert_eq!(ours.load().await.unwrap(), ["new"]);
        assert_eq!(others_deadline(&store, 1).await, None);

        let theirs = LeaderPosts::new(&lead, term, wallet(2));
        assert!(theirs.load().await.unwrap().is_empty());
        let deadline = others_deadline(&store, 2).await;
        assert_eq!(deadline, Some(Height(70)));

        let readable = Post::new(Record::consumer(vec![3]), Height(80), None);
        let job = serde_json::json!({"post": readable, "signed": []});
        let put = ours.put(post(3), Height(80), job.to_string());
        put.await.unwrap();
        let unexpired = store.others_posts(wallet(2), Height(70)).await.unwrap();
        assert!(matches!(&unexpired[..], [(Height(80), Some(read))] if read.id() == post(3)));
    }

    pub(super) async fn a_challenge_counts_for_a_day_from_when_its_cost_last_rose(store: Store) {
        spend(&store, post(1), 500).await;
        let age = "UPDATE spending SET spent_at = spent_at - 86400";
        either!(&*store.backend, pool => sqlx::query(age).execute(pool).await.map(drop)).unwrap();
        spend(&store, post(1), 500).await;
        assert_eq!(spent_today_sat(&store).await, 0);
        spend(&store, post(1), 501).await;
        assert_eq!(spent_today_sat(&store).await, 501);
    }

    pub(super) async fn a_copy_into_either_kind_is_whole_keeps_its_cursors_and_needs_an_empty_target(
        target: Store,
    ) {
        let (_source_dir, source) = sqlite().await;
        join_all((0..250).map(|fee_sat| sign(&source, fee_sat))).await;
        spend(&source, post(1), 9).await;
        let posts = take_lead(&Lead::new(Arc::clone(&source.backend))).await;
        posts.put(post(1), Height(7), "post".into()).await.unwrap();

        assert_eq!(copy(&source.backend, &target.backend).await.unwrap(), 250);
        let again = copy(&source.backend, &target.backend).await.unwrap_err();
        assert!(again.to_string().contains("empty database"));
        let (_back_dir, back) = sqlite().await;
        copy(&target.backend, &back.backend).await.unwrap();

        let validator = package(0).request.validator;
        let page = source.page(validator, 190, 50).await.unwrap();
        for store in [target, back] {
            assert_eq!(store.page(validator, 190, 50).await.unwrap(), page);
            assert_eq!(spent_today_sat(&store).await, 9);
            let deadline = others_deadline(&store, 2).await;
            assert_eq!(deadline, Some(Height(7)));
            let id = sign(&store, 999).await;
            assert_eq!(store.page(validator, 250, 1).await.unwrap().bonds[0].id, id);
        }
    }
}

/// Makes a test of each claim, on the store that `$open` gives.
macro_rules! test_claims {
    ($open:ident $(, #[$attribute:meta])?) => {
        test_claims!(@one $open, claims::a_request_is_stored_once_and_its_first_end_is_its_only_one $(, $attribute)?);
        test_claims!(@one $open, claims::pages_hold_a_validators_signed_bonds_in_order $(, $attribute)?);
        test_claims!(@one $open, claims::a_caller_that_is_cancelled_holds_up_no_other $(, $attribute)?);
        test_claims!(@one $open, claims::spending_only_rises_and_posts_are_kept_by_wallet $(, $attribute)?);
        test_claims!(@one $open, claims::a_challenge_counts_for_a_day_from_when_its_cost_last_rose $(, $attribute)?);
        test_claims!(@one $open, clients::a_caller_is_kept_only_while_its_request_is_pending $(, $attribute)?);
        test_claims!(@one $open, clients::a_new_request_is_charged_once_and_only_until_its_day_is_over $(, $attribute)?);
        test_claims!(@one $open, clients::a_copy_keeps_pending_drafts_their_callers_and_the_daily_totals $(, $attribute)?);
        test_claims!(@one $open, claims::a_copy_into_either_kind_is_whole_keeps_its_cursors_and_needs_an_empty_target $(, $attribute)?);
    };
    (@one $open:ident, $module:ident::$claim:ident $(, $attribute:meta)?) => {
        #[tokio::test]
        $(#[$attribute])?
        async fn $claim() {
            let (_kept_alive, store) = $open().await;
            $module::$claim(store).await;
        }
    };
}

test_claims!(sqlite);

mod needs_postgres {
    use super::*;

    test_claims!(postgres, #[ignore = "needs PostgreSQL"]);

    /// Checks until the outcome is the wanted one, and returns it.
    async fn check_until(store: &Store, is_ok: bool) -> Result<(), String> {
        let checking = async {
            loop {
                let outcome = store.backend.check().await;
                if outcome.is_ok() == is_ok {
                    return outcome.map_err(|error| error.to_string());
                }
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        let patience = Duration::from_secs(60);
        tokio::time::timeout(patience, checking).await.unwrap()
    }

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn a_server_that_is_down_or_read_only_fails_the_check_until_it_is_not() {
        let (server, store) = postgres().await;
        store.backend.check().await.unwrap();

        assert!(server.control("stop"));
        let problem = check_until(&store, false).await.unwrap_err();
        assert!(problem.starts_with("postgres://127.0.0.1:"), "{problem}");
        assert!(problem.contains("Connection refused"), "{problem}");

        server.write_file("postgresql.auto.conf", "default_transaction_read_only = on");
        assert!(server.control("start"));
        let problem = check_until(&store, false).await.unwrap_err();
        assert!(problem.contains("read-only"), "{problem}");

        server.write_file("postgresql.auto.conf", "");
        assert!(server.control("reload"));
        check_until(&store, true).await.unwrap();
    }

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn one_leads_and_one_that_has_lost_the_lock_unawares_can_store_no_post() {
        let (_server, store) = postgres().await;
        let first = Lead::new(Arc::clone(&store.backend));
        let second = Lead::new(Arc::clone(&store.backend));
        let old = take_lead(&first).await;
        assert_eq!(second.contend(Fitness(1)).await.unwrap(), None);
        old.put(post(1), Height(1), "first".into()).await.unwrap();

        let Backend::Postgres(shared) = &*store.backend else {
            unreachable!()
        };
        let end_session =
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_locks WHERE locktype = 'advisory'";
        sqlx::query(end_session)
            .execute(&shared.pool)
            .await
            .unwrap();
        let new = take_lead(&second).await;
        assert!(old.put(post(2), Height(1), "stale".into()).await.is_err());
        assert_eq!(new.load().await.unwrap(), ["first"]);

        // The fitter gets the lead back, in a term that neither set of posts belongs to.
        while first.contend(Fitness(2)).await.unwrap().is_none() {
            second.contend(Fitness(1)).await.unwrap();
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        assert!(old.remove(post(1)).await.is_err());
        assert!(new.remove(post(1)).await.is_err());
    }
}
