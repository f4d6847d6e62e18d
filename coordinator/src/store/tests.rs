//! One suite, on SQLite and on PostgreSQL.

use std::time::Duration;

use covenant_chain::Post;
use covenant_config::Location;
use covenant_protocol::fallback::Record;
use covenant_protocol::{CommitteeId, IdentityKey, Tag};
use covenant_store::Database;
use covenant_store::scratch::Postgres;
use futures_util::future::join_all;

use super::*;

const COMMITTEE: CommitteeId = CommitteeId([1; 32]);

fn package(fee_sat: u32) -> Package {
    let mut package: Package =
        serde_json::from_str(include_str!("../../../protocol/src/package/format-1.json")).unwrap();
    package.request.fee_sat = fee_sat;
    package.id = package.request.id();
    package
}

fn post(number: u8) -> PostId {
    Post::new(Record::consumer(vec![number]), Height(0), None).id()
}

fn wallet(number: u8) -> PublicKey {
    IdentityKey::from_bytes(&[number; 32]).unwrap().public()
}

async fn open(location: &Location) -> Store {
    if let Location::File(path) = location {
        Database::create(path, SCHEMA).await.unwrap();
    }
    Store::new(Backend::open(location, COMMITTEE).await.unwrap())
}

async fn on_both(test: impl AsyncFn(Store)) {
    let dir = tempfile::tempdir().unwrap();
    test(open(&Location::File(dir.path().join("db"))).await).await;
    if let Some(server) = Postgres::start() {
        test(open(&server.url().into()).await).await;
    }
}

async fn sign(store: &Store, fee_sat: u32) -> RequestId {
    let package = package(fee_sat);
    assert!(store.insert(package.id, &package.request).await.unwrap());
    assert!(store.finish(package.id, Ok(&package)).await.unwrap());
    package.id
}

#[tokio::test]
async fn a_request_is_stored_once_and_its_first_end_is_its_only_one() {
    on_both(async |store| {
        let first = package(1);
        let refusal = Refusal::new(Tag::LockTooShort, "a \0 and a ' stay text");
        let inserted = join_all((0..20).map(|_| store.insert(first.id, &first.request))).await;
        assert_eq!(
            inserted
                .into_iter()
                .filter(|new| *new.as_ref().unwrap())
                .count(),
            1
        );
        assert_eq!(store.pending().await.unwrap(), [first.id]);
        assert_eq!(
            store.pending_request(first.id).await.unwrap().as_ref(),
            Some(&first.request)
        );
        join_all((0..3).map(|_| store.count_attempt(first.id))).await;

        let other = Package {
            members: Vec::new(),
            ..first.clone()
        };
        for (end, counts) in [
            (Ok(&first), true),
            (Ok(&other), false),
            (Err(&refusal), false),
        ] {
            assert_eq!(store.finish(first.id, end).await.unwrap(), counts);
        }
        let status = store.get(first.id).await.unwrap().unwrap();
        assert_eq!(
            (status.attempts, status.package, status.reason),
            (3, Some(first.clone()), None)
        );

        let second = package(2);
        store.insert(second.id, &second.request).await.unwrap();
        store.finish(second.id, Err(&refusal)).await.unwrap();
        assert_eq!(
            store.get(second.id).await.unwrap().unwrap().reason,
            Some(refusal)
        );
        assert_eq!(store.pending_request(second.id).await.unwrap(), None);
        assert_eq!(
            store.counts().await.unwrap(),
            Counts {
                signed: 1,
                pending: 0,
                refused: 1
            }
        );
        assert_eq!(store.get(package(3).id).await.unwrap(), None);
    })
    .await;
}

#[tokio::test]
async fn pages_hold_a_validators_signed_bonds_in_order() {
    on_both(async |store| {
        let ids = [
            sign(&store, 1).await,
            sign(&store, 2).await,
            sign(&store, 3).await,
        ];
        let pending = package(4);
        store.insert(pending.id, &pending.request).await.unwrap();
        let first = store.page(pending.request.validator, 0, 2).await.unwrap();
        let last = store
            .page(pending.request.validator, first.next.unwrap(), 2)
            .await
            .unwrap();
        assert_eq!(
            Vec::from_iter(first.bonds.iter().chain(&last.bonds).map(|bond| bond.id)),
            ids
        );
        assert_eq!(
            (last.next, store.page(wallet(9), 0, 2).await.unwrap().bonds),
            (None, vec![])
        );
        assert_eq!(
            store
                .page(pending.request.validator, u64::MAX, 2)
                .await
                .unwrap()
                .bonds,
            []
        );
    })
    .await;
}

#[tokio::test]
async fn a_caller_that_is_cancelled_holds_up_no_other() {
    on_both(async |store| {
        for fee_sat in 0..20 {
            let cancelled = package(100 + fee_sat);
            let insert = store.insert(cancelled.id, &cancelled.request);
            _ = tokio::time::timeout(Duration::from_micros(u64::from(fee_sat) * 100), insert).await;
            sign(&store, fee_sat).await;
        }
        assert_eq!(
            store.counts().await.unwrap(),
            Counts {
                signed: 20,
                pending: 20,
                refused: 0
            }
        );
    })
    .await;
}

#[tokio::test]
async fn spending_only_rises_and_posts_are_kept_by_wallet() {
    on_both(async |store| {
        for (number, sat) in [(1, 500), (1, 900), (1, 700), (2, 50)] {
            store
                .record_spending(post(number), Amount::from_sat(sat))
                .await
                .unwrap();
        }
        assert_eq!(store.spent_today().await.unwrap().to_sat(), 950);
        let lead = Lead::new(Arc::clone(&store.backend));
        let term = lead.contend(Fitness(1)).await.unwrap().unwrap();
        let shelf = lead.shelf(term, wallet(1));
        for (number, text) in [(1, "old"), (1, "new"), (2, "gone")] {
            shelf
                .put(post(number), Height(70), text.into())
                .await
                .unwrap();
        }
        shelf.remove(post(2)).await.unwrap();
        assert_eq!(shelf.load().await.unwrap(), ["new"]);
        assert!(lead.shelf(term, wallet(2)).load().await.unwrap().is_empty());
        let others = (
            store.others_deadline(wallet(1)).await.unwrap(),
            store.others_deadline(wallet(2)).await.unwrap(),
        );
        assert_eq!(others, (None, Some(Height(70))));
    })
    .await;
}

#[tokio::test]
async fn a_copy_into_either_kind_is_whole_keeps_its_cursors_and_needs_an_empty_target() {
    let dir = tempfile::tempdir().unwrap();
    let source = open(&Location::File(dir.path().join("source"))).await;
    join_all((0..250).map(|fee_sat| sign(&source, fee_sat))).await;
    source
        .record_spending(post(1), Amount::from_sat(9))
        .await
        .unwrap();
    let lead = Lead::new(Arc::clone(&source.backend));
    let validator = package(0).request.validator;
    let term = lead.contend(Fitness(0)).await.unwrap().unwrap();
    lead.shelf(term, wallet(1))
        .put(post(1), Height(7), "post".into())
        .await
        .unwrap();
    on_both(async |target| {
        assert_eq!(copy(&source.backend, &target.backend).await.unwrap(), 250);
        assert!(
            copy(&source.backend, &target.backend)
                .await
                .unwrap_err()
                .to_string()
                .contains("empty database")
        );
        let dir = tempfile::tempdir().unwrap();
        let back = open(&Location::File(dir.path().join("back"))).await;
        copy(&target.backend, &back.backend).await.unwrap();
        for store in [target, back] {
            assert_eq!(
                store.page(validator, 190, 50).await.unwrap(),
                source.page(validator, 190, 50).await.unwrap()
            );
            assert_eq!(store.spent_today().await.unwrap().to_sat(), 9);
            assert_eq!(
                store.others_deadline(wallet(2)).await.unwrap(),
                Some(Height(7))
            );
            let id = sign(&store, 999).await;
            assert_eq!(store.page(validator, 250, 1).await.unwrap().bonds[0].id, id);
        }
    })
    .await;
}

#[tokio::test]
async fn one_leads_and_one_that_has_lost_the_lock_unawares_can_store_no_post() {
    let Some(server) = Postgres::start() else {
        return;
    };
    let store = open(&server.url().into()).await;
    let [first, second] = [(); 2].map(|()| Lead::new(Arc::clone(&store.backend)));
    let old = first.shelf(first.contend(Fitness(1)).await.unwrap().unwrap(), wallet(1));
    assert_eq!(second.contend(Fitness(1)).await.unwrap(), None);
    old.put(post(1), Height(1), "first".into()).await.unwrap();

    let Backend::Postgres(pool) = &*store.backend else {
        unreachable!()
    };
    let end = "SELECT pg_terminate_backend(pid, 5000) FROM pg_locks WHERE locktype = 'advisory'";
    sqlx::query(end).execute(pool).await.unwrap();
    let new = second.shelf(
        second.contend(Fitness(1)).await.unwrap().unwrap(),
        wallet(1),
    );
    assert!(old.put(post(2), Height(1), "stale".into()).await.is_err());
    assert_eq!(new.load().await.unwrap(), ["first"]);

    // The fitter gets the lead back, in a new term.
    while first.contend(Fitness(2)).await.unwrap().is_none() {
        second.contend(Fitness(1)).await.unwrap();
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    assert!(old.remove(post(1)).await.is_err() && new.remove(post(1)).await.is_err());
}
