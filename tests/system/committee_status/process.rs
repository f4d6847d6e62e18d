//! A daemon that is frozen or stopped, or whose database cannot be used.

use std::path::Path;

use covenant_store::Database;
use rustix::process::Signal;

use super::*;

const DATABASES: [(&str, &str); 2] = [
    (SIGNER, "net/signer-1/signer.sqlite"),
    (COORDINATOR, "net/coordinator/coordinator.sqlite"),
];

#[tokio::test]
async fn status_says_that_a_daemon_is_frozen_or_stopped_and_only_a_check_fails() {
    let mut net = Net::running(1).await;
    let freeze = async |name| {
        let pid = net.process(name).pid;
        signal(pid, Signal::STOP);
        let status = net.status_json(name).await;
        signal(pid, Signal::CONT);
        assert_eq!(status["running"], true);
        let silence = status["problems"]["process"].as_str().unwrap();
        assert!(silence.contains("does not answer"), "{silence}");
        wait_for_recovery(&net, name, "process").await;
    };
    tokio::join!(freeze(SIGNER), freeze(COORDINATOR));

    for name in [SIGNER, COORDINATOR] {
        net.kill(name).await.unwrap();
        assert!(net.status_text(name).await.contains("not running"));
        let check = net.run(&net.operate(name, "status --check --json")).await;
        assert_eq!(check.code, Some(1));
        let status: Value = serde_json::from_str(&check.out).unwrap();
        assert!(status["problems"]["process"].is_string(), "{status}");
    }
}

#[tokio::test]
async fn a_locked_database_is_a_problem_that_begins_and_ends_with_no_request() {
    let net = Net::running(1).await;
    let lock_and_free = async |(name, file)| {
        let database = Database::visit(&net.path(file)).await.unwrap();
        let lock = database.write().await.unwrap();
        wait_for_grave_problem(&net, name, "database", "locked").await;
        lock.rollback().await.unwrap();
        wait_for_recovery(&net, name, "database").await;
    };
    tokio::join!(lock_and_free(DATABASES[0]), lock_and_free(DATABASES[1]));
}

fn overwrite_with_junk(database: &Path) {
    for suffix in ["", "-wal"] {
        let path = format!("{}{suffix}", database.display());
        std::fs::write(path, [0x5a; 8_192]).unwrap();
    }
}

#[tokio::test]
async fn with_a_damaged_database_status_shows_the_rest_and_fails_only_for_a_stopped_daemon() {
    let mut net = Net::running(3).await;
    for (name, file) in DATABASES {
        until!(net.is_ready(name).await);
        overwrite_with_junk(&net.path(file));
        until!(problem(&net, name, "database").await.is_some() && !net.is_ready(name).await);
        assert!(net.status_text(name).await.contains("at block"));

        net.kill(name).await.unwrap();
        overwrite_with_junk(&net.path(file));
        let stopped = net.run(&net.operate(name, "status")).await;
        assert!(stopped.fails(1, ".sqlite").out.contains("Fee wallet"));
    }
}

#[tokio::test]
async fn a_nearly_full_disk_is_known_to_signer_and_coordinator_before_any_request() {
    let net = Net::on(Bitcoin::any(&[]).await, 1, |options| {
        options.signer.min_free_disk_mb = 1 << 40;
    })
    .await;
    wait_for_grave_problem(&net, SIGNER, "log", "nearly full").await;
    let refusing = "signer-1 takes no new attempts";
    wait_for_problem(&net, COORDINATOR, "refusing members", refusing).await;
    assert!(net.is_ready(COORDINATOR).await);
}
