//! What version 1 left on disk still opens whole. `stored-1` holds a regtest devnet's files, its databases as
//! SQL, after one bond off chain and one through a challenge. `stored-gadget-1` holds those of a chain with
//! timestamps and one validator. They are never made again.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use covenant_chain::{Node, Poster};
use covenant_config::{Access, SignerConfig, create_file, read_committee, read_seed};
use covenant_devnet::free_port;
use covenant_finality::ConsumerHeight;
use covenant_gadget::{NodeClient, read_consumer};
use covenant_protocol::fallback::Ledger;
use covenant_protocol::wire::{Answer, Commit, Query};
use covenant_protocol::{Attempt, Stage};
use covenant_staker::{Coordinator, PackageFile};
use covenant_store::Database;
use covenant_transport::{Listener, NodeKey};
use tempfile::TempDir;

use crate::rig::*;

/// Copies a folder of fixtures into `dir`, with free ports in place of the stored ones.
async fn unpack(fixtures: &str, dir: &Path, ports: &[(&str, SocketAddr)]) {
    for entry in std::fs::read_dir(format!(
        "{}/tests/system/{fixtures}",
        env!("CARGO_MANIFEST_DIR")
    ))
    .unwrap()
    .flatten()
    {
        let text = std::fs::read_to_string(entry.path()).unwrap();
        let path = dir.join(entry.file_name());
        if path.extension().is_some_and(|ending| ending == "sql") {
            let file = path.with_extension("sqlite");
            create_file(&file, b"", Access::Private).unwrap();
            let database = Database::visit(&file).await.unwrap();
            sqlx::raw_sql(sqlx::AssertSqlSafe(text))
                .execute(database.pool())
                .await
                .unwrap();
            database.close().await;
        } else {
            let text = ports.iter().fold(text, |text, (stored, free)| {
                text.replace(stored, &free.to_string())
            });
            create_file(&path, text.as_bytes(), Access::Private).unwrap();
        }
    }
}

#[tokio::test]
async fn the_files_and_databases_of_version_1_open_whole() {
    let dir = TempDir::new().unwrap();
    let quic = free_port().unwrap();
    let http = free_port().unwrap();
    let path = |name: &str| dir.path().join(name);
    unpack(
        "stored-1",
        dir.path(),
        &[("127.0.0.1:7400", quic), ("127.0.0.1:7480", http)],
    )
    .await;
    let committee = Arc::new(read_committee(&path("committee.toml")).unwrap());
    let PackageFile {
        package,
        key_origins,
        ..
    } = PackageFile::read(&path("package.json")).unwrap();
    let verified = package.verify(&committee, None).unwrap();
    assert!(
        key_origins
            .descriptor(verified.bond().contract(), Stage::Bond)
            .contains("[d34db33f/84h/1h/0h/0/2]")
    );

    // The node is never called: all comes from the index.
    let config = SignerConfig::read(&path("signer.toml")).unwrap();
    let node = Node::new(&http.to_string(), None, package.network).unwrap();
    let identity = Arc::new(read_seed(&config.seed).unwrap().identity());
    let (follower, _) = Poster::with_follower(
        node,
        Ledger::new(Arc::clone(&committee)),
        &config.chain_index,
        identity,
        &config.bitcoin,
    )
    .await
    .unwrap();
    let on_chain = follower
        .ledger()
        .challenges()
        .next()
        .unwrap()
        .package(&committee)
        .unwrap();
    assert_eq!(
        follower.wallet().balance().to_sat(),
        1_000_000 + 2_800 - 662
    );

    let key = NodeKey::new(&read_seed(&path("coordinator.seed")).unwrap());
    let listener = Listener::bind(quic, &key, Arc::clone(&committee)).unwrap();
    let _signer = covenant(dir.path(), "signer run --config signer.toml")
        .spawn()
        .unwrap();
    let Attempt::OffChain { id: attempt, as_of } = package.attempt else {
        panic!()
    };
    let query = Query::Commit(Box::new(Commit {
        attempt,
        as_of,
        request: package.request.clone(),
    }));
    let answer = listener
        .accept()
        .await
        .unwrap()
        .admit()
        .await
        .unwrap()
        .ask(&query.encode())
        .await
        .unwrap();
    assert!(
        matches!(answer, Answer::Committed(commitment) if commitment.attestation == package.members[0].attestation)
    );

    let moved = std::fs::read_to_string(path("coordinator.toml"))
        .unwrap()
        .replace(&quic.to_string(), "127.0.0.1:0");
    std::fs::write(path("coordinator.toml"), moved).unwrap();
    let _coordinator = covenant(dir.path(), "coordinator run --config coordinator.toml")
        .spawn()
        .unwrap();
    let coordinator = Coordinator::new(&http.to_string()).unwrap();
    until!(coordinator.committee().await.is_ok());
    let bonds = coordinator
        .bonds(package.request.validator, None)
        .await
        .unwrap()
        .bonds;
    assert_eq!(
        bonds
            .into_iter()
            .map(|bond| bond.package.unwrap())
            .collect::<Vec<_>>(),
        [package, on_chain]
    );
}

#[tokio::test]
async fn the_gadgets_files_and_databases_of_version_1_open_whole() {
    let dir = TempDir::new().unwrap();
    let bitcoin = Bitcoin::embedded(&[]).await;
    let http = free_port().unwrap();
    let absent = free_port().unwrap();
    unpack(
        "stored-gadget-1",
        dir.path(),
        &[("127.0.0.1:7490", http), ("127.0.0.1:26657", absent)],
    )
    .await;
    let status = async |role| {
        Ran::of(&mut covenant(
            dir.path(),
            &format!("{role} status --config {role}.toml --json"),
        ))
        .await
        .json()
    };
    let validator = status("validator").await;
    let finality = status("finality").await;
    assert_eq!(
        (&validator["voted_height"], &validator["voted_block"]),
        (
            &finality["latest"]["height"],
            &finality["latest"]["block_hash"]
        )
    );
    assert_eq!(
        (
            &finality["timestamps"]["timestamped_height"],
            &status("watchtower").await["bonds"]
        ),
        (&9.into(), &1.into())
    );

    let mut run = covenant(dir.path(), "finality run --config finality.toml");
    let _node = run
        .env("COVENANT_BITCOIN_RPC", &bitcoin.access.url)
        .env(
            "COVENANT_BITCOIN_COOKIE",
            bitcoin.access.cookie.as_ref().unwrap(),
        )
        .spawn()
        .unwrap();
    let node = NodeClient::new(&http.to_string().into()).unwrap();
    let consumer = read_consumer(&dir.path().join("consumer.toml")).unwrap();
    until!(node.status().await.is_ok());
    let latest = node.status().await.unwrap().latest.unwrap();
    for height in 1..=latest.height.0 {
        node.proof(ConsumerHeight(height), Duration::ZERO)
            .await
            .unwrap()
            .verify(&consumer, latest.set_id)
            .unwrap();
    }
    let feed = get(&format!("http://{http}/v1/feed")).await.1;
    assert!(
        ["package", "vote", "endorsement"]
            .iter()
            .all(|kind| feed.contains(&format!("{{\"{kind}\":"))),
        "{feed}"
    );
}
