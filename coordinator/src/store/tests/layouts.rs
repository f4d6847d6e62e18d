//! What rows take on disk, and that those of every release are read.

use bitcoin::hashes::{Hash, sha256};
use bitcoin::{OutPoint, Sequence, TxIn, Txid};
use covenant_protocol::Request;

use super::*;
use crate::store::backend::POSTGRES;
use crate::store::document::to_json;

/// A package whose draft has 10 kB in which nothing repeats.
fn large_package(rng: &mut fastrand::Rng) -> Package {
    let mut package = package(1_000);
    let input = |_| {
        let txid = Txid::from_byte_array(std::array::from_fn(|_| rng.u8(..)));
        TxIn {
            previous_output: OutPoint::new(txid, rng.u32(..)),
            sequence: Sequence(rng.u32(..)),
            ..TxIn::default()
        }
    };
    package.request.funding.input = (0..241).map(input).collect();
    package.id = package.request.id();
    package
}

#[tokio::test]
async fn a_draft_of_10_kb_is_stored_once_even_if_the_queue_was_long() {
    let (_dir, store) = sqlite().await;
    let size = "SELECT page_count * page_size FROM pragma_page_count(), pragma_page_size()";
    let before = count(&store, size).await;
    let mut rng = fastrand::Rng::with_seed(1);
    let packages = Vec::from_iter((0..100).map(|_| large_package(&mut rng)));
    join_all(packages.iter().map(|package| insert(&store, package))).await;
    for package in &packages {
        store.finish(package.id, &signed(package)).await.unwrap();
    }
    let each = (count(&store, size).await - before) / 100;
    assert!(each < 14_000, "{each}");

    let served = store.get(packages[0].id).await.unwrap().unwrap().package;
    assert_eq!(to_json(&served), to_json(&packages[0]));
}

/// The fixture has one signed bond, and one pending request of a token that was charged for both.
#[tokio::test]
async fn a_database_with_packed_rows_opens_and_is_read() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    std::fs::write(&path, []).unwrap();
    let database = Database::visit(&path).await.unwrap();
    let dump = sqlx::raw_sql(include_str!("schema-3.sql"));
    dump.execute(database.pool()).await.unwrap();
    database.close().await;

    let store = open(&Location::File(path)).await;
    let signed = store.get(package(1).id).await.unwrap().unwrap();
    assert_eq!(signed.package, Some(package(1)));
    let pending = store.pending_request(package(2).id).await.unwrap().unwrap();
    assert_eq!(pending.request, package(2).request);
    let key = ClientKey([7; 16]);
    assert_eq!(pending.caller, Some(Caller::Token(key)));
    assert_eq!(store.daily_bytes(key, Day(20_000)).await.unwrap(), 6_000);
}

/// A server keeps their checksums, and the fixture above holds only those of SQLite.
#[test]
fn the_migrations_for_postgresql_never_change() {
    let pinned = [
        "1ef913984bef79238bc33434ff4c1f92540604aa792244c0463c73c51f44d26c",
        "7f6e7633b2838f4748e73c78d6ed168c9066189105d079ebc618460bd125f6a0",
    ];
    for (sql, hash) in POSTGRES.migrations.iter().zip(pinned) {
        assert_eq!(sha256::Hash::hash(sql.as_bytes()).to_string(), hash);
    }
}

/// Uses a database with the statements of the first release.
struct FirstRelease(Backend);

impl FirstRelease {
    async fn execute(&self, sql: &'static str, texts: &[String]) {
        either!(&self.0, pool => {
            let query = texts.iter().fold(sqlx::query(sql), |query, text| query.bind(text));
            query.execute(pool).await.unwrap();
        });
    }

    async fn insert(&self, package: &Package) {
        let sql = "INSERT INTO bonds (id, validator, accepted_at, request) VALUES ($1, $2, 0, $3)";
        let request = &package.request;
        let texts = [
            package.id.to_string(),
            request.validator.to_string(),
            to_json(request),
        ];
        self.execute(sql, &texts).await;
    }

    async fn finish(&self, package: &Package) {
        let sql = "UPDATE bonds SET package = $2, refusal = NULL WHERE id = $1";
        self.execute(sql, &[package.id.to_string(), to_json(package)])
            .await;
    }

    /// The one text that `sql` gives for `id`, if that can be parsed.
    async fn read<T: serde::de::DeserializeOwned>(
        &self,
        sql: &'static str,
        id: RequestId,
    ) -> Option<T> {
        let text: String = either!(&self.0, pool => {
            sqlx::query_scalar(sql).bind(id.to_string()).fetch_one(pool).await.unwrap()
        });
        serde_json::from_str(&text).ok()
    }

    async fn request(&self, id: RequestId) -> Option<Request> {
        self.read("SELECT request FROM bonds WHERE id = $1", id)
            .await
    }

    async fn package(&self, id: RequestId) -> Option<Package> {
        self.read("SELECT package FROM bonds WHERE id = $1", id)
            .await
    }

    /// Leaves one signed bond, and one pending.
    async fn fill(&self) {
        self.insert(&package(1)).await;
        self.finish(&package(1)).await;
        self.insert(&package(2)).await;
    }
}

/// Checks that what [`FirstRelease::fill`] left is read, signed and listed.
async fn check_rows_of_first_release(store: &Store) {
    let pending = store.pending_request(package(2).id).await.unwrap().unwrap();
    assert_eq!(pending.request, package(2).request);
    assert_eq!(pending.caller, None);
    assert!(
        store
            .finish(package(2).id, &signed(&package(2)))
            .await
            .unwrap()
    );

    let page = store.page(pending.request.validator, 0, 9).await.unwrap();
    let listed = Vec::from_iter(page.bonds.into_iter().filter_map(|bond| bond.package));
    assert_eq!(listed, [package(1), package(2)]);
}

#[tokio::test]
async fn a_file_of_the_first_release_is_migrated_and_its_rows_are_read() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let schema = covenant_store::Schema {
        migrations: &SCHEMA.migrations[..2],
        ..SCHEMA
    };
    Database::create(&path, schema).await.unwrap();
    let database = Database::open(&path, schema, COMMITTEE).await.unwrap();
    let old = FirstRelease(Backend::Sqlite(database));
    old.fill().await;
    old.0.close().await;
    drop(old);

    check_rows_of_first_release(&open(&Location::File(path)).await).await;
}

#[tokio::test]
async fn the_first_release_can_parse_no_part_of_a_packed_row() {
    let (dir, store) = sqlite().await;
    let signed = sign(&store, 1).await;
    insert(&store, &package(2)).await.unwrap();
    let database = Database::visit(&dir.path().join("db")).await.unwrap();
    let old = FirstRelease(Backend::Sqlite(database));
    assert_eq!(old.package(signed).await, None);
    assert_eq!(old.request(package(2).id).await, None);
}

mod needs_postgres {
    use super::*;
    use crate::store::backend::FIRST_POSTGRES;

    async fn first_release() -> (Postgres, Location, FirstRelease) {
        let server =
            Postgres::start().expect("this test needs PostgreSQL: initdb is not installed");
        let location = Location::from(server.url());
        let backend = Backend::open_with(&location, FIRST_POSTGRES, COMMITTEE).await;
        (server, location, FirstRelease(backend.unwrap()))
    }

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn a_database_of_the_first_release_is_migrated_by_a_start_and_not_by_a_visit() {
        let (_server, location, old) = first_release().await;
        old.fill().await;
        let migrations = "SELECT count(*) FROM _sqlx_migrations";
        let visit = async || Store::new(Backend::visit(&location, COMMITTEE).await.unwrap()).0;
        let visitor = visit().await;
        assert_eq!(visitor.counts().await.unwrap().signed, 1);
        assert_eq!(count(&visitor, migrations).await, 1);

        check_rows_of_first_release(&open(&location).await).await;
        assert_eq!(visit().await.counts().await.unwrap().signed, 2);
    }

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn rows_stay_plain_while_the_first_release_has_a_heartbeat() {
        let (_server, location, old) = first_release().await;
        let store = open(&location).await;
        take_lead(&Lead::new(Arc::clone(&store.backend))).await;
        store.backend.look_for_first_release().await.unwrap();
        assert_eq!(old.package(sign(&store, 1).await).await, None);

        old.execute("INSERT INTO coordinators VALUES (1, 1, now())", &[])
            .await;
        store.backend.look_for_first_release().await.unwrap();
        assert_eq!(old.package(sign(&store, 2).await).await, Some(package(2)));

        // It may lead, and sign what the other has accepted.
        let third = package(3);
        insert(&store, &third).await.unwrap();
        assert_eq!(old.request(third.id).await.as_ref(), Some(&third.request));
        old.finish(&third).await;
        assert_eq!(
            store.get(third.id).await.unwrap().unwrap().package,
            Some(third)
        );
        assert_eq!(count(&store, "SELECT count(*) FROM waiting").await, 0);
    }
}
