//! No command takes an empty or foreign file for a role's database.

use std::path::PathBuf;

use covenant_devnet::Side;
use covenant_finality::ConsumerHeight;
use covenant_store::Database;
use serde_json::json;

use crate::rig::*;

fn database_of(net: &Net, name: &str) -> PathBuf {
    let config = &net.process(name).config;
    match name {
        "finality" | "watchtower" => config.with_file_name("node.sqlite"),
        _ => config.with_extension("sqlite"),
    }
}

/// Returns the bytes of another program's SQLite file.
async fn photo_album(net: &Net) -> Vec<u8> {
    net.write_file("album", "");
    let database = Database::visit(&net.path("album")).await.unwrap();
    let statement = sqlx::query("CREATE TABLE photos (name)");
    statement.execute(database.pool()).await.unwrap();
    database.close().await;
    std::fs::read(net.path("album")).unwrap()
}

#[tokio::test]
async fn every_role_refuses_such_a_file_leaves_it_alone_and_is_restored_over_it() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, Net::with_every_role).await;
    let mut backups = Vec::new();
    for name in EVERY_ROLE {
        net.stop(name).await.unwrap();
        let backup = format!("{name}.backup");
        net.run(&net.operate(name, &format!("backup --out {backup}")))
            .await
            .ok();
        backups.push(std::fs::read(net.path(&backup)).unwrap());
    }
    let album = photo_album(&net).await;

    for (position, name) in EVERY_ROLE.into_iter().enumerate() {
        let path = database_of(&net, name);
        let of_another_role = &backups[(position + 1) % backups.len()];
        for (bytes, reason) in [
            (&album, "this database belongs to another program"),
            (of_another_role, "this database belongs to a"),
            (&b"garbage".repeat(999), "the file is damaged"),
            (&Vec::new(), "the database is an empty file; `restore`"),
        ] {
            std::fs::write(&path, bytes).unwrap();
            let cause = format!("{}: {reason}", path.display());
            for command in ["run", "backup --out refused"] {
                net.run(&net.operate(name, command)).await.fails(1, &cause);
            }
            let status = net.run(&net.operate(name, "status")).await;
            assert!(
                status.err.contains(&cause) || status.out.contains(&cause),
                "{status:#?}"
            );
            assert!(std::fs::read(&path).unwrap() == *bytes, "{cause}");
        }
        let restore = net.operate(name, &format!("restore {name}.backup"));
        let restored = net.json(&restore).await;
        assert!(
            std::fs::read(restored["previous"].as_str().unwrap())
                .unwrap()
                .is_empty()
        );
        net.spawn(name).unwrap();
    }
    assert!(!net.path("refused").exists());
    for name in EVERY_ROLE {
        until!(net.is_ready(name).await);
    }
}

#[tokio::test]
async fn a_validator_whose_database_was_emptied_does_not_vote_again_on_another_branch() {
    let (mut net, source) = Net::with_consumer().await;
    net.stake(1, None).await;
    let witness = net.gadget("finality", Some(Side::Main), &[]).await;
    net.validator(1, Side::Main, &witness).await;
    net.confirm_roots().await.unwrap();
    source.fork();
    let height = source.produce();
    final_block(&witness, height).await;

    // The one node that has the vote is down. Another, which never saw it, is on the other branch.
    net.kill("v1").await.unwrap();
    net.kill("finality").await.unwrap();
    source.swap();
    let spare = net.gadget("spare", Some(Side::Main), &[]).await;
    let config = net.read_text("net/v1/validator.toml");
    let old_line = config
        .lines()
        .find(|line| line.starts_with("finality_nodes"));
    let new_line = format!("finality_nodes = {}", json!([witness.url(), spare.url()]));
    net.edit("net/v1/validator.toml", old_line.unwrap(), &new_line);
    for ending in ["", "-wal", "-shm"] {
        net.write_file(&format!("net/v1/validator.sqlite{ending}"), "");
    }

    let init = format!(
        "validator init --dir net/v1 --consumer net/consumer.toml --finality {} --keep-key",
        witness.url()
    );
    for line in [&net.operate("v1", "run"), &init] {
        net.run(line)
            .await
            .fails(1, "the database is an empty file");
    }

    // The operator follows the advice. The new log then waits for the node that is down.
    std::fs::rename(database_of(&net, "v1"), net.path("emptied")).unwrap();
    net.run(&init).await.ok();
    net.spawn("v1").unwrap();
    until!(net.status_text("v1").await.contains("published votes"));
    net.spawn("finality").unwrap();
    until!(
        net.status_text("v1")
            .await
            .contains("this key has voted for")
    );
    let votes = witness
        .votes(key(1).public(), ConsumerHeight(0))
        .await
        .unwrap();
    for vote in spare
        .votes(key(1).public(), ConsumerHeight(0))
        .await
        .unwrap()
    {
        assert!(votes.contains(&vote), "{vote:?}");
    }
    assert_no_evidence(&witness, 1).await;
}
