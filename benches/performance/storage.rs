//! Two coordinators side by side, one with a thousand bonds stored and one with a million.

use std::time::{Duration, Instant};

use covenant_protocol::RequestId;
use covenant_store::Database;

use crate::bonds::Bonds;
use crate::median;

/// Copies of one real row, each with an id and a validator of its own. Returns some of the ids.
async fn fill(bonds: &mut Bonds, rows: u32) -> anyhow::Result<Vec<RequestId>> {
    bonds.devnet.stop("coordinator").await?;
    let database = Database::visit(
        &bonds.devnet.manifest().processes[0]
            .config
            .with_extension("sqlite"),
    )
    .await?;
    sqlx::raw_sql("PRAGMA journal_mode = OFF; PRAGMA cache_size = -1000000")
        .execute(database.pool())
        .await?;
    let copy = "WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < ?),
            first AS MATERIALIZED (SELECT * FROM bonds WHERE number = 1)
        INSERT INTO bonds (id, validator, accepted_at, attempts, request, package, packed_package)
        SELECT lower(hex(randomblob(32))), lower(hex(randomblob(32))), accepted_at, attempts, request, package,
            packed_package FROM n, first";
    sqlx::query(copy)
        .bind(rows)
        .execute(database.pool())
        .await?;
    let sample = sqlx::query_scalar(
        "SELECT id FROM bonds WHERE number IN (SELECT value * ? FROM json_each(?))",
    );
    let ids: Vec<String> = sample
        .bind(rows / 1_000)
        .bind(format!("{:?}", Vec::from_iter(1..=1_000)))
        .fetch_all(database.pool())
        .await?;
    database.close().await;
    bonds.devnet.spawn("coordinator")?;
    bonds.devnet.wait_for_signers(2).await?;
    Ok(ids.iter().map(|id| id.parse()).collect::<Result<_, _>>()?)
}

/// One coordinator, the ids that are left to look up, and the times taken so far.
struct Subject {
    bonds: Bonds,
    ids: Vec<RequestId>,
    requests: Vec<Duration>,
    look_ups: Vec<Duration>,
}

pub(crate) async fn measure() -> anyhow::Result<()> {
    let mut stores = Vec::new();
    for rows in [1_000, 1_000_000] {
        let mut bonds = Bonds::start(2).await?;
        let mut ids = fill(&mut bonds, rows).await?;
        fastrand::shuffle(&mut ids);
        stores.push(Subject {
            bonds,
            ids,
            requests: Vec::new(),
            look_ups: Vec::new(),
        });
    }
    // The two take turns, so that any other load on the machine falls on both alike.
    for _ in 0..300 {
        for Subject {
            bonds,
            ids,
            requests,
            look_ups,
        } in &mut stores
        {
            requests.extend(bonds.many(1, 1).await?);
            for id in ids.split_off(ids.len() - 3) {
                let began = Instant::now();
                anyhow::ensure!(bonds.coordinator.bond(id).await?.package.is_some());
                look_ups.push(began.elapsed());
            }
        }
    }
    for (what, few, many) in [
        ("request", &stores[0].requests, &stores[1].requests),
        ("look-up", &stores[0].look_ups, &stores[1].look_ups),
    ] {
        let few = median(few.clone());
        let many = median(many.clone());
        println!(
            "a {what} takes {few:.2?} with 1,000 bonds, and {many:.2?} with 1,000,000: {:.2} x",
            many.div_duration_f64(few)
        );
    }
    for store in stores {
        store.bonds.devnet.shut_down().await;
    }
    Ok(())
}
