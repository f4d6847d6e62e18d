//! A damaged chain index is set aside and rebuilt, and no other file is.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bitcoin::{Amount, Network};
use covenant_chain::{ChainError, Follower, Node, Post, PostState, Poster};
use covenant_config::BitcoinConfig;
use covenant_protocol::fallback::{Ledger, Record};
use covenant_store::StoreError;

use crate::rig::*;

pub(crate) const INDEX: &str = "index.sqlite";
const PAGE_BYTES: u64 = 4_096;

/// Opens the index of a poster that pays with `key(3)`.
pub(crate) async fn try_open(net: &Net, node: &Node) -> Result<(Follower, Poster), ChainError> {
    let ledger = Ledger::new(Arc::clone(net.committee()));
    let config = BitcoinConfig::default();
    let key = Arc::new(key(3));
    Poster::with_follower(node.clone(), ledger, &net.path(INDEX), key, &config).await
}

async fn open(net: &Net) -> (Follower, Poster) {
    let (mut follower, poster) = try_open(net, net.node()).await.unwrap();
    follower.sync(|_, _| ()).await.unwrap();
    (follower, poster)
}

/// Returns a net, and an open index with a post that is in the mempool.
async fn posting() -> (Net, Follower, Poster) {
    let mut net = Net::idle(2).await;
    net.pay_fee_key(Amount::from_sat(100_000)).await;
    // These blocks take the file well past the pages of its first tables.
    net.mine(200).await;
    let (follower, mut poster) = open(&net).await;
    let deadline = net.tip().await.plus(50u32);
    poster.add(Post::new(Record::consumer(vec![1]), deadline, None));
    assert_eq!(pending_posts(&mut poster, &follower).await, 1);
    (net, follower, poster)
}

async fn pending_posts(poster: &mut Poster, follower: &Follower) -> usize {
    let reports = poster.drive(follower).await.unwrap();
    let states = reports.into_iter().map(|report| report.state);
    states
        .filter(|state| matches!(state, PostState::Pending))
        .count()
}

fn damaged_copies(index: &Path) -> Vec<PathBuf> {
    let prefix = format!("{}.damaged-", index.display());
    let entries = fs::read_dir(index.parent().unwrap()).unwrap();
    let mut copies: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    copies.retain(|path| {
        let time = path.to_str().unwrap().strip_prefix(&prefix);
        time.is_some_and(|time| time.parse::<u64>().is_ok())
    });
    copies.sort();
    copies
}

fn cut_off(path: &Path, bytes: u64) {
    let file = fs::File::options().write(true).open(path).unwrap();
    file.set_len(file.metadata().unwrap().len() - bytes)
        .unwrap();
}

#[tokio::test]
async fn an_index_with_bad_rows_or_a_lost_end_is_rebuilt_with_its_posts() {
    let (net, follower, _) = posting().await;
    let path = net.path(INDEX);
    follower.close().await;
    let changes = [
        Some("UPDATE blocks SET fees_sat = fees_sat + 1 WHERE height = 200"),
        Some("UPDATE blocks SET transactions = x'ff' WHERE height = 200"),
        Some("UPDATE blocks SET time = 'noon' WHERE height = 200"),
        Some("DELETE FROM blocks WHERE height = 200"),
        None,
    ];
    let mut first_copy = None;
    for change in changes {
        match change {
            Some(sql) => run_sql(&path, sql).await,
            None => cut_off(&path, 2 * PAGE_BYTES),
        }
        let (mut follower, mut poster) = open(&net).await;
        let problem = follower.check_index().await.unwrap();
        assert!(
            problem.contains("every post was recovered (1)"),
            "{problem}"
        );
        assert_eq!(pending_posts(&mut poster, &follower).await, 1);
        assert_eq!(follower.wallet().balance().to_sat(), 100_000);
        follower.close().await;
        first_copy.get_or_insert_with(|| damaged_copies(&path).remove(0));
    }
    assert_eq!(net.mempool().await.len(), 1);
    let copies = damaged_copies(&path);
    assert_eq!(copies.len(), 3);
    assert_eq!(copies.first(), first_copy.as_ref());
}

#[tokio::test]
async fn a_post_that_cannot_be_recovered_is_reported_until_it_is_mined() {
    let (mut net, follower, _) = posting().await;
    let path = net.path(INDEX);
    let coin = follower.wallet().coins().next().unwrap().outpoint;
    follower.close().await;

    run_sql(&path, "UPDATE posts SET post = '{'").await;
    for content in [None, Some(&b""[..]), Some(&[0xa5; 9_000])] {
        if let Some(content) = content {
            fs::write(&path, content).unwrap();
        }
        // The report outlasts a restart.
        for _ in 0..2 {
            let (mut follower, _) = open(&net).await;
            let problem = follower.check_index().await.unwrap();
            assert!(problem.contains(&coin.to_string()), "{problem}");
            assert!(follower.may_have_lost_a_post());
            follower.close().await;
        }
    }
    let copies = damaged_copies(&path);
    assert_eq!(fs::read(&copies[2]).unwrap(), [0xa5; 9_000]);

    let (mut follower, _) = open(&net).await;
    for _ in 0..2 {
        net.mine(1).await;
        follower.sync(|_, _| ()).await.unwrap();
        assert!(!follower.may_have_lost_a_post());
    }
    assert_eq!(follower.check_index().await, None);
}

#[tokio::test]
async fn one_changed_digit_in_a_stored_post_is_reported_as_damage() {
    let (net, follower, _) = posting().await;
    let coin = follower.wallet().coins().next().unwrap().outpoint;
    follower.close().await;

    // The transaction's version goes from 2 to 1, which leaves its shape as it was.
    let change = r#"UPDATE posts SET post = replace(post, '"tx":"02', '"tx":"01')"#;
    run_sql(&net.path(INDEX), change).await;
    let (mut follower, _) = open(&net).await;
    let problem = follower.check_index().await.unwrap();
    assert!(problem.contains("a stored post is damaged"), "{problem}");
    assert!(problem.contains(&coin.to_string()), "{problem}");
    assert!(follower.may_have_lost_a_post());
}

#[tokio::test]
async fn a_post_is_recovered_from_a_damaged_index_whose_posts_have_no_checksums() {
    let (net, follower, _) = posting().await;
    let path = net.path(INDEX);
    follower.close().await;
    run_sql(&path, "ALTER TABLE posts DROP COLUMN checksum").await;
    cut_off(&path, 2 * PAGE_BYTES);

    let (follower, mut poster) = open(&net).await;
    assert_eq!(damaged_copies(&path).len(), 1);
    assert_eq!(pending_posts(&mut poster, &follower).await, 1);
}

/// Takes turns until the index has a problem that contains `words`. No turn may fail.
pub(crate) async fn follow_until(follower: &mut Follower, words: &str) {
    until!({
        follower.sync(|_, _| ()).await.unwrap();
        let problem = follower.check_index().await;
        problem.is_some_and(|problem| problem.contains(words))
    });
}

/// Overwrites an open index from its second page on.
async fn garble(path: &Path) {
    run_sql(path, "PRAGMA wal_checkpoint(TRUNCATE)").await;
    let file = fs::File::options().write(true).open(path).unwrap();
    let bytes = file.metadata().unwrap().len() - PAGE_BYTES;
    let garbage = vec![0xa5; usize::try_from(bytes).unwrap()];
    file.write_all_at(&garbage, PAGE_BYTES).unwrap();
}

#[tokio::test]
async fn an_index_that_is_damaged_or_deleted_in_use_is_refilled_with_no_pause_in_the_work() {
    let (net, mut follower, mut poster) = posting().await;
    let path = net.path(INDEX);
    for fault in ["garbled", "emptied", "deleted"] {
        match fault {
            "garbled" => garble(&path).await,
            "emptied" => fs::write(&path, "").unwrap(),
            _ => fs::remove_file(&path).unwrap(),
        }
        follow_until(&mut follower, "has been rebuilt, and every post").await;
        net.mine_empty(1).await;
        follower.sync(|_, _| ()).await.unwrap();
        assert_eq!(follower.check_index().await, None);
        assert_eq!(pending_posts(&mut poster, &follower).await, 1);
    }
    assert_eq!(damaged_copies(&path).len(), 2);
    let tip = follower.tip();
    follower.close().await;

    let (follower, mut poster) = try_open(&net, net.node()).await.unwrap();
    assert_eq!(follower.tip(), tip);
    assert_eq!(pending_posts(&mut poster, &follower).await, 1);
}

#[tokio::test]
async fn a_bad_row_that_a_reorg_comes_upon_leads_to_a_rebuild() {
    let mut net = Net::idle(2).await;
    net.mine(5).await;
    let (mut follower, _) = open(&net).await;
    let damage = "UPDATE blocks SET time = 0 WHERE height = (SELECT min(height) FROM blocks)";
    run_sql(&net.path(INDEX), damage).await;
    net.undo_from(net.tip().await).await;
    net.mine_empty(2).await;

    let tip = follower.sync(|_, _| ()).await.unwrap();
    assert_eq!(tip, net.node().info().await.unwrap().tip);
    assert_eq!(follower.ledger().block(tip.height), Some(tip));
    assert_eq!(damaged_copies(&net.path(INDEX)).len(), 1);
}

/// Returns a follower that has read to the tip. Since then its index has been deleted, and its node
/// has pruned the committee's first block.
pub(crate) async fn follower_that_cannot_refill(net: &Net, proxy: &Proxy) -> Follower {
    let access = proxy.access();
    let node = Node::new(&access.url, access.cookie.as_deref(), Network::Regtest).unwrap();
    let (mut follower, _) = try_open(net, &node).await.unwrap();
    follower.sync(|_, _| ()).await.unwrap();

    let start = net.committee().terms().start_height;
    proxy.prune(node.block_hash(start).await.unwrap());
    fs::remove_file(net.path(INDEX)).unwrap();
    follower
}

#[tokio::test]
async fn pruned_blocks_are_named_and_stop_only_a_follower_that_has_lost_its_ledger() {
    let mut net = Net::idle(2).await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    let mut follower = follower_that_cannot_refill(&net, &proxy).await;
    let node = follower.node().clone();
    let start = net.committee().terms().start_height;
    let words = format!("has pruned block {start}");
    follow_until(&mut follower, &words).await;
    net.mine(1).await;
    follower.sync(|_, _| ()).await.unwrap();
    assert_eq!(follower.ledger().height(), net.tip().await);
    follower.close().await;

    let (mut follower, _) = try_open(&net, &node).await.unwrap();
    let error = follower.sync(|_, _| ()).await.unwrap_err();
    assert!(matches!(error, ChainError::Pruned(height) if height == start));
    assert!(follower.check_index().await.unwrap().contains(&words));
    proxy.heal();
    follow_until(&mut follower, "has been rebuilt").await;
}

#[tokio::test]
async fn an_index_that_cannot_be_written_fails_each_sync_and_is_not_set_aside() {
    let net = Net::idle(2).await;
    let (mut follower, _) = open(&net).await;
    let other = covenant_store::Database::visit(&net.path(INDEX)).await;
    let other = other.unwrap();
    let write_lock = other.write().await.unwrap();
    assert!(follower.check_index().await.is_some());
    let error = follower.sync(|_, _| ()).await.unwrap_err();
    assert!(matches!(error, ChainError::Store(_)), "{error}");

    write_lock.rollback().await.unwrap();
    follower.sync(|_, _| ()).await.unwrap();
    assert_eq!(follower.check_index().await, None);
    assert!(damaged_copies(&net.path(INDEX)).is_empty());
}

#[tokio::test]
async fn an_index_of_another_owner_role_or_release_is_refused_even_if_it_is_damaged() {
    let (net, follower, _) = posting().await;
    let path = net.path(INDEX);
    follower.close().await;
    let sound = fs::read(&path).unwrap();
    for change in [
        "UPDATE owner SET committee = 'another'",
        "UPDATE owner SET role = 'signer'",
        "INSERT INTO _sqlx_migrations VALUES (99, 'later', 0, 1, x'00', 0)",
    ] {
        fs::write(&path, &sound).unwrap();
        run_sql(&path, change).await;
        for lost_bytes in [0, 2 * PAGE_BYTES] {
            cut_off(&path, lost_bytes);
            let before = fs::read(&path).unwrap();
            let error = try_open(&net, net.node()).await.err().unwrap();
            let is_refused = matches!(
                error,
                ChainError::Store(StoreError::Foreign(..) | StoreError::Newer(_))
            );
            assert!(is_refused, "{error}");
            assert!(fs::read(&path).unwrap() == before, "{change}");
        }
    }
    assert!(damaged_copies(&path).is_empty());
}

#[tokio::test]
async fn a_signer_and_an_audit_start_on_an_index_that_was_cut_short() {
    let mut net = Net::running(2).await;
    let reserve_sat = net.reserve_sat("signer-1").await;
    net.stop("signer-1").await.unwrap();
    let audit = net.json("audit --cache-dir cache").await;
    let cache = format!("cache/{}.sqlite", net.committee().id());
    let paths = [net.path("net/signer-1/chain.sqlite"), net.path(&cache)];
    for path in &paths {
        cut_off(path, path.metadata().unwrap().len() / 2);
    }

    let mut rebuilt = net.json("audit --cache-dir cache").await;
    let problems = rebuilt["problems"].as_object_mut().unwrap();
    let problem = problems.remove("chain index").unwrap().to_string();
    assert!(problem.contains("has been rebuilt"), "{problem}");
    assert_eq!(rebuilt, audit);
    net.mine(1).await;
    net.spawn("signer-1").unwrap();
    assert_eq!(net.reserve_sat("signer-1").await, reserve_sat);
    assert!(net.read_log("signer-1").contains("is being rebuilt"));
    for path in &paths {
        assert_eq!(damaged_copies(path).len(), 1);
    }
}
