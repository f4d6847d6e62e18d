//! The demo, the devnet, forming a committee by hand, and the manual.

use std::collections::BTreeSet;
use std::path::Path;

use covenant_devnet::free_port;
use covenant_staker::Coordinator;
use rustix::process::Signal;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::rig::*;

/// Counts the processes whose command line names something in `dir`.
fn processes_in(dir: &Path) -> usize {
    let dir = dir.to_str().unwrap();
    let entries = std::fs::read_dir("/proc").unwrap().flatten();
    // Not every entry is a process, and a process may end meanwhile.
    entries
        .filter_map(|entry| std::fs::read(entry.path().join("cmdline")).ok())
        .filter(|line| String::from_utf8_lossy(line).contains(dir))
        .count()
}

#[track_caller]
fn assert_nothing_left_in(dir: &Path) {
    assert_eq!(dir.read_dir().unwrap().count(), 0);
    assert_eq!(processes_in(dir), 0);
}

async fn check_demo(flags: &str) {
    let dir = TempDir::new().unwrap();
    let mut demo = covenant(dir.path(), &format!("demo {flags}"));
    Ran::of(demo.env("TMPDIR", dir.path()))
        .await
        .prints("9 members pre-signed")
        .prints("9 keys erased")
        .prints("rejected (non-BIP68-final)")
        .prints("Slashed with the extracted key")
        .prints("Withdrawn")
        .prints("All 9 members pre-signed")
        .prints("The coordinator posts challenge")
        .prints("absent: signer-5")
        .prints("still suspended, and 9 of 9 members pre-sign")
        .prints("The roster has 9 of 9");
    assert_nothing_left_in(dir.path());
}

#[tokio::test]
async fn the_demo_plays_every_act_and_leaves_nothing_behind() {
    check_demo("").await;
}

mod needs_core {
    use super::*;

    #[tokio::test]
    #[ignore = "needs Bitcoin Core"]
    async fn the_demo_plays_every_act_on_bitcoin_core() {
        let core = Bitcoin::core(&[]).await;
        let url = &core.access.url;
        let cookie = core.access.cookie.as_ref().unwrap().display();
        check_demo(&format!("--bitcoin-rpc {url} --bitcoin-cookie {cookie}")).await;
    }
}

#[tokio::test]
async fn the_demo_cleans_up_after_ctrl_c() {
    let dir = TempDir::new().unwrap();
    let mut demo = covenant(dir.path(), "demo")
        .env("TMPDIR", dir.path())
        .spawn()
        .unwrap();
    // The demo is interrupted once it has both files and processes to clean up.
    until!(processes_in(dir.path()) > 0);
    assert_eq!(dir.path().read_dir().unwrap().count(), 1);
    assert_eq!(demo.try_wait().unwrap(), None);
    signal(demo.id().unwrap(), Signal::INT);
    Ran::from(demo).await.fails(1, "interrupted");
    assert_nothing_left_in(dir.path());
}

#[tokio::test]
async fn a_devnet_describes_itself_mines_and_restarts_nothing() {
    let temp = TempDir::new().unwrap();
    let dir = temp.path();
    let mut devnet = covenant(dir, "devnet --dir d --members 2 --block-time 100ms")
        .spawn()
        .unwrap();
    let manifest = read_devnet_manifest(&dir.join("d")).await;
    let text = |pointer| manifest.pointer(pointer).unwrap().as_str().unwrap();
    assert_eq!(text("/processes/0/role"), "coordinator");
    assert_eq!(text("/processes/2/role"), "signer");
    assert_eq!(text("/processes/2/name"), "signer-2");
    assert_eq!(processes_in(dir), 3);
    let audit = format!(
        "audit --json --committee {} --bitcoin-rpc {} --bitcoin-cookie {}",
        text("/committee_file"),
        text("/bitcoin_rpc/url"),
        text("/bitcoin_rpc/cookie")
    );
    let height = async || run_in(dir, &audit).await.json()["height"].as_u64().unwrap();

    let pid = manifest["processes"][2]["pid"].as_u64().unwrap();
    signal(pid.try_into().unwrap(), Signal::TERM);
    // Once the devnet has reported the end and gone on mining, it has had its chance to restart the
    // signer.
    let mut notes = BufReader::new(devnet.stderr.take().unwrap()).lines();
    until!(
        notes
            .next_line()
            .await
            .unwrap()
            .unwrap()
            .contains("signer-2 stopped")
    );
    let reported_at = height().await;
    until!(height().await > reported_at + 10);
    assert_eq!(processes_in(dir), 2);
    let coordinator = Coordinator::new(text("/coordinator_url")).unwrap();
    until!(!coordinator.committee().await.unwrap().members[1].connected);

    run_in(dir, "devnet --dir d")
        .await
        .fails(1, "earlier devnet");
    let second_copy = format!("signer run --config {}", text("/processes/1/config"));
    run_in(dir, &second_copy).await.fails(1, "another process");
    signal(devnet.id().unwrap(), Signal::TERM);
    Ran::from(devnet).await.ok();
    assert_eq!(processes_in(dir), 0);
}

/// Makes `committee.toml` from the cards in `dir`, and tries the usual mistakes on the way.
async fn create_committee(dir: &Path) {
    let create = async |rest: &str| run_in(dir, &format!("committee create {rest}")).await;
    create("--network regtest a.card b.card")
        .await
        .fails(1, "none of the cards is a coordinator's");
    create("--network regtest hub.card a.card a.card")
        .await
        .fails(1, "given twice");
    create("--network bitcoin hub.card a.card")
        .await
        .fails(2, "--start-height");
    let created = create("--json --network regtest hub.card a.card b.card c.card")
        .await
        .json();
    // The order of the cards makes no difference.
    create("--network regtest --out other.toml c.card b.card a.card hub.card")
        .await
        .ok();
    run_in(dir, "committee show other.toml")
        .await
        .prints(created["id"].as_str().unwrap());
    create("--network regtest hub.card a.card")
        .await
        .fails(1, "never overwritten");
}

#[tokio::test]
async fn three_members_form_a_committee_by_hand_and_connect_by_host_name() {
    let temp = TempDir::new().unwrap();
    let dir = temp.path();
    let quic_port = free_port().unwrap().port();
    let http = free_port().unwrap();
    let hub = format!("coordinator init --address localhost:{quic_port} --http-listen {http}");
    for (name, init) in [
        ("hub", hub.as_str()),
        ("a", "signer init --name a"),
        ("b", "signer init --name b --json"),
        ("c", "signer init --name c"),
    ] {
        let line = format!("{init} --dir {name} --committee committee.toml");
        let card = run_in(dir, &line).await.ok().out;
        std::fs::write(dir.join(format!("{name}.card")), card).unwrap();
    }
    let seed = std::fs::read(dir.join("a/seed")).unwrap();
    run_in(dir, "signer init --dir a --name a")
        .await
        .fails(1, "never overwritten");
    assert_eq!(std::fs::read(dir.join("a/seed")).unwrap(), seed);
    create_committee(dir).await;

    std::fs::remove_file(dir.join("c/signer.sqlite")).unwrap();
    run_in(dir, "signer run --config c/signer.toml")
        .await
        .fails(1, "database is missing");
    run_in(dir, "signer init --dir c --name c --keep-key")
        .await
        .ok();
    // The signers start first, so that each has to dial again.
    let lines = [
        "signer run --config a/signer.toml",
        "signer run --config b/signer.toml",
        "signer run --config c/signer.toml",
        "coordinator run --config hub/coordinator.toml",
    ];
    let _daemons = lines.map(|line| covenant(dir, line).spawn().unwrap());
    let coordinator = Coordinator::new(&http.to_string()).unwrap();
    until!(coordinator.committee().await.is_ok_and(|status| {
        status
            .members
            .iter()
            .filter(|member| member.connected)
            .count()
            == 3
    }));
    until!({
        let status = run_in(dir, "coordinator status --config hub/coordinator.toml")
            .await
            .ok();
        let mut lines = status.out.lines();
        lines.any(|line| line.starts_with("Connected") && line.ends_with("a, b, c"))
    });
}

#[tokio::test]
async fn completions_and_man_pages_cover_the_commands() {
    let dir = TempDir::new().unwrap();
    run_in(dir.path(), "completions bash")
        .await
        .prints("--lock-blocks");
    run_in(dir.path(), "manual --dir man").await.ok();
    let page = std::fs::read_to_string(dir.path().join("man/covenant-bond-request.1")).unwrap();
    assert!(page.contains("lock\\-blocks"));
}

/// Adds the tags that the implementations of `Warning` under `path` return.
fn collect_warning_tags(path: &Path, tags: &mut BTreeSet<String>) {
    if let Ok(entries) = path.read_dir() {
        for entry in entries {
            collect_warning_tags(&entry.unwrap().path(), tags);
        }
        return;
    }
    let source = std::fs::read_to_string(path).unwrap();
    for rest in source.split("\nimpl Warning for ").skip(1) {
        let (body, _) = rest.split_once("\n}").unwrap();
        tags.extend(body.split('"').skip(1).step_by(2).map(str::to_owned));
    }
}

#[test]
fn the_manual_lists_every_warning_and_no_other() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut given = BTreeSet::new();
    for folder in ["src", "staker/src"] {
        collect_warning_tags(&root.join(folder), &mut given);
    }
    let page = std::fs::read_to_string(root.join("docs/staker-reference.md")).unwrap();
    let (_, section) = page.split_once("## Warnings").unwrap();
    let (table, _) = section.split_once("\n## ").unwrap();
    let first_cells = table.lines().filter_map(|row| row.split('|').nth(1));
    let listed = first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    assert_eq!(given, listed.map(str::to_owned).collect());
}

#[test]
fn the_manual_lists_every_refusal_tag() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference.md");
    let page = std::fs::read_to_string(path).unwrap();
    for tag in covenant_protocol::Tag::ALL {
        assert!(page.contains(&format!("| `{tag}` |")), "{tag}");
    }
}
