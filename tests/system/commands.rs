//! The demo, the devnet, and forming a committee by hand.

use std::path::Path;

use covenant_devnet::free_port;
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::rig::*;

/// The files in `dir`, and the processes whose command line names it.
fn remains(dir: &Path) -> (usize, usize) {
    let names_it = |entry: &std::fs::DirEntry| {
        std::fs::read(entry.path().join("cmdline"))
            .is_ok_and(|line| String::from_utf8_lossy(&line).contains(dir.to_str().unwrap()))
    };
    (
        dir.read_dir().unwrap().count(),
        std::fs::read_dir("/proc")
            .into_iter()
            .flatten()
            .flatten()
            .filter(names_it)
            .count(),
    )
}

#[tokio::test]
async fn the_demo_plays_every_act_and_leaves_nothing_behind() {
    let dir = TempDir::new().unwrap();
    let core = Bitcoin::core(&[]).await;
    let flags = |core: &Bitcoin| {
        format!(
            "--bitcoin-rpc {} --bitcoin-cookie {}",
            core.access.url,
            core.access.cookie.as_ref().unwrap().display()
        )
    };
    for flags in [Some(String::new()), core.as_ref().map(flags)]
        .into_iter()
        .flatten()
    {
        let out = Ran::of(covenant(dir.path(), &format!("demo {flags}")).env("TMPDIR", dir.path()))
            .await
            .ok()
            .out;
        for line in [
            "9 members pre-signed",
            "9 keys erased",
            "rejected (non-BIP68-final)",
            "Slashed with the extracted key",
            "Withdrawn",
            "absent: signer-5",
            "9 of 9",
        ] {
            assert!(out.contains(line), "{line} in {out}");
        }
        assert_eq!(remains(dir.path()), (0, 0));
    }
}

#[tokio::test]
async fn the_demo_cleans_up_after_ctrl_c() {
    let dir = TempDir::new().unwrap();
    let mut demo = covenant(dir.path(), "demo")
        .env("TMPDIR", dir.path())
        .spawn()
        .unwrap();
    BufReader::new(demo.stdout.as_mut().unwrap())
        .lines()
        .next_line()
        .await
        .unwrap();
    assert_eq!(remains(dir.path()).0, 1);
    signal(demo.id().unwrap(), Signal::INT);
    Ran::from(demo).await.fails(1, "interrupted");
    assert_eq!(remains(dir.path()), (0, 0));
}

#[tokio::test]
async fn a_devnet_describes_itself_mines_and_restarts_nothing() {
    let dir = TempDir::new().unwrap();
    let devnet = covenant(dir.path(), "devnet --dir d --members 2 --block-time 100ms")
        .spawn()
        .unwrap();
    until!(dir.path().join("d/devnet.json").exists());
    let manifest: Value =
        serde_json::from_slice(&std::fs::read(dir.path().join("d/devnet.json")).unwrap()).unwrap();
    let text = |pointer| manifest.pointer(pointer).unwrap().as_str().unwrap();
    assert_eq!(
        [
            text("/processes/0/role"),
            text("/processes/2/role"),
            text("/processes/2/name")
        ],
        ["coordinator", "signer", "signer-2"]
    );
    let audit = format!(
        "audit --json --committee {} --bitcoin-rpc {} --bitcoin-cookie {}",
        text("/committee_file"),
        text("/bitcoin_rpc/url"),
        text("/bitcoin_rpc/cookie")
    );
    let height = async || {
        Ran::of(&mut covenant(dir.path(), &audit)).await.json()["height"]
            .as_u64()
            .unwrap()
    };

    signal(
        manifest["processes"][2]["pid"]
            .as_u64()
            .unwrap()
            .try_into()
            .unwrap(),
        Signal::TERM,
    );
    let coordinator = covenant_staker::Coordinator::new(text("/coordinator_url")).unwrap();
    let before = height().await;
    until!(
        height().await > before + 10
            && !coordinator.committee().await.unwrap().members[1].connected
    );
    Ran::of(&mut covenant(dir.path(), "devnet --dir d"))
        .await
        .fails(1, "earlier devnet");
    Ran::of(&mut covenant(
        dir.path(),
        &format!("signer run --config {}", text("/processes/1/config")),
    ))
    .await
    .fails(1, "another process");
    signal(devnet.id().unwrap(), Signal::TERM);
    assert!(
        Ran::from(devnet)
            .await
            .ok()
            .err
            .contains("signer-2 stopped")
    );
    assert_eq!(remains(dir.path()).1, 0);
}

#[tokio::test]
async fn three_members_form_a_committee_by_hand_and_connect_by_host_name() {
    let dir = TempDir::new().unwrap();
    let quic = free_port().unwrap();
    let http = free_port().unwrap();
    let run = async |line: &str| Ran::of(&mut covenant(dir.path(), line)).await;
    let hub = format!(
        "coordinator init --address localhost:{} --http-listen {http}",
        quic.port()
    );
    for (name, init) in [
        ("hub", hub),
        ("a", "signer init --name a".into()),
        ("b", "signer init --name b --json".into()),
        ("c", "signer init --name c".into()),
    ] {
        let card = run(&format!("{init} --dir {name} --committee committee.toml"))
            .await
            .ok()
            .out;
        std::fs::write(dir.path().join(format!("{name}.card")), card).unwrap();
    }
    let seed = std::fs::read(dir.path().join("a/seed")).unwrap();
    run("signer init --dir a --name a")
        .await
        .fails(1, "never overwritten");
    assert_eq!(std::fs::read(dir.path().join("a/seed")).unwrap(), seed);

    run("committee create --network regtest a.card b.card")
        .await
        .fails(1, "coordinator");
    run("committee create --network regtest hub.card a.card a.card")
        .await
        .fails(1, "given twice");
    run("committee create --network bitcoin hub.card a.card")
        .await
        .fails(2, "--start-height");
    let id = run("committee create --json --network regtest hub.card a.card b.card c.card")
        .await
        .json()["id"]
        .clone();
    run("committee create --network regtest --out other.toml c.card b.card a.card hub.card")
        .await
        .ok();
    assert!(
        run("committee show other.toml")
            .await
            .ok()
            .out
            .contains(id.as_str().unwrap())
    );
    run("committee create --network regtest hub.card a.card")
        .await
        .fails(1, "never overwritten");

    std::fs::remove_file(dir.path().join("c/signer.sqlite")).unwrap();
    run("signer run --config c/signer.toml")
        .await
        .fails(1, "database is missing");
    run("signer init --dir c --name c --keep-key").await.ok();
    // The signers first, so that each has to dial again.
    let lines = [
        "signer run --config a/signer.toml",
        "signer run --config b/signer.toml",
        "signer run --config c/signer.toml",
        "coordinator run --config hub/coordinator.toml",
    ];
    let _daemons = lines.map(|line| covenant(dir.path(), line).spawn().unwrap());
    let coordinator = covenant_staker::Coordinator::new(&http.to_string()).unwrap();
    until!(
        coordinator
            .committee()
            .await
            .is_ok_and(|status| status.members.iter().all(|member| member.connected))
    );
    until!({
        let status = run("coordinator status --config hub/coordinator.toml")
            .await
            .ok()
            .out;
        status
            .lines()
            .any(|line| line.starts_with("Connected") && line.ends_with("a, b, c"))
    });
}

#[tokio::test]
async fn completions_and_man_pages_cover_the_commands() {
    let dir = TempDir::new().unwrap();
    assert!(
        Ran::of(&mut covenant(dir.path(), "completions bash"))
            .await
            .ok()
            .out
            .contains("--lock-blocks")
    );
    Ran::of(&mut covenant(dir.path(), "manual --dir man"))
        .await
        .ok();
    assert!(
        std::fs::read_to_string(dir.path().join("man/covenant-bond-request.1"))
            .unwrap()
            .contains("lock\\-blocks")
    );
}

#[test]
fn the_manual_lists_every_refusal_tag() {
    let page =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference.md")).unwrap();
    for tag in covenant_protocol::Tag::ALL {
        assert!(page.contains(&format!("| `{tag}` |")), "{tag}");
    }
}
