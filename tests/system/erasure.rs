//! Looks through a live signer's memory, files and logs for its one-time secrets.

#![cfg(target_os = "linux")]

use std::collections::{BTreeSet, HashMap};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use bitcoin::hashes::{Hash, sha256};
use bitcoin::hex::DisplayHex;
use covenant_protocol::wire::Answer;
use covenant_protocol::{Commitment, Request};
use musig2::secp::Scalar;

use crate::rig::*;

/// Every writable mapping of a process, with the kernel's flags for it.
fn memory(pid: u32) -> Vec<(String, Vec<u8>)> {
    let mem = std::fs::File::open(format!("/proc/{pid}/mem")).unwrap();
    let mut range = None;
    let mut regions = Vec::new();
    for line in std::fs::read_to_string(format!("/proc/{pid}/smaps"))
        .unwrap()
        .lines()
    {
        let hex = |text| u64::from_str_radix(text, 16).ok();
        range = line
            .split(' ')
            .next()
            .unwrap()
            .split_once('-')
            .and_then(|(start, end)| hex(start).zip(hex(end)))
            .or(range);
        if let Some(flags) = line
            .strip_prefix("VmFlags:")
            .filter(|flags| flags.contains(" wr "))
        {
            let (start, end) = range.unwrap();
            let mut bytes = vec![0; (end - start).try_into().unwrap()];
            regions.extend(
                mem.read_exact_at(&mut bytes, start)
                    .ok()
                    .map(|()| (flags.to_owned(), bytes)),
            );
        }
    }
    regions
}

type Secrets = Vec<(&'static str, [u8; 32])>;

/// The derivation of the protocol's page, written again. `None` unless it gives `commitment`.
fn derive(seed: [u8; 32], request: &Request, commitment: &Commitment) -> Option<Secrets> {
    let hash = |tag: &str, last: &[u8]| {
        let tag = sha256::Hash::hash(tag.as_bytes()).to_byte_array();
        sha256::Hash::hash(
            &[
                &tag[..],
                &tag,
                &request.committee.0,
                &request.id().0,
                &seed,
                last,
            ]
            .concat(),
        )
        .to_byte_array()
    };
    let key = Scalar::reduce_from(&hash("covenant/v1/share-key", &[]));
    (key.base_point_mul().serialize() == commitment.key.0).then_some(())?;
    let mut secrets = vec![
        ("seed", seed),
        ("key", key.serialize()),
        ("key", (-key).serialize()),
    ];
    for (i, public) in (0..).zip(&commitment.nonces) {
        let rand = hash("covenant/v1/share-nonce", &[i]);
        let nonce = musig2::SecNonceBuilder::from_seckey(rand, key).build();
        assert_eq!(nonce.public_nonce().serialize(), public.0);
        secrets.extend(
            nonce.serialize().as_chunks().0[..2]
                .iter()
                .chain([&rand])
                .map(|&bytes| ("nonce", bytes)),
        );
    }
    Some(secrets)
}

/// The seed must be in memory that is locked and left out of dumps.
fn secrets_of(pid: u32, request: &Request, commitment: &Commitment) -> Secrets {
    let guarded = memory(pid)
        .into_iter()
        .filter(|(flags, _)| flags.contains(" lo ") && flags.contains(" dd "));
    let slots: BTreeSet<[u8; 32]> = guarded
        .flat_map(|(_, bytes)| bytes.as_chunks().0.to_vec())
        .collect();
    slots
        .into_iter()
        .find_map(|seed| derive(seed, request, commitment))
        .expect("the seed is in guarded memory")
}

/// Which secrets show in `haystacks`: any half of one, as bytes, as libsecp256k1's limbs, as SHA-256's words or as hex.
fn found(secrets: &Secrets, haystacks: impl Iterator<Item = Vec<u8>>) -> BTreeSet<&'static str> {
    let mut needles = HashMap::new();
    for &(name, bytes) in secrets {
        let limbs = bytes.iter().rev().copied().collect();
        let words = bytes
            .chunks(4)
            .flat_map(|word| word.iter().rev().copied())
            .collect();
        for form in [
            bytes.to_vec(),
            limbs,
            words,
            bytes.to_lower_hex_string().into_bytes(),
        ] {
            needles.extend(form.chunks(16).map(|half| (half.to_vec(), name)));
        }
    }
    let mut begins = vec![false; 1 << 16];
    needles
        .keys()
        .for_each(|needle| begins[usize::from(needle[0]) << 8 | usize::from(needle[1])] = true);
    let mut names = BTreeSet::new();
    for haystack in haystacks {
        let pages = (0..haystack.len())
            .step_by(4_096)
            .map(|start| &haystack[start..haystack.len().min(start + 4_096 + 15)]);
        for window in pages
            .filter(|page| *page != [0; 4_096 + 15])
            .flat_map(|page| page.windows(16))
        {
            if begins[usize::from(window[0]) << 8 | usize::from(window[1])] {
                names.extend(needles.get(window));
            }
        }
    }
    names
}

fn scan(net: &Net, secrets: &Secrets) -> [BTreeSet<&'static str>; 2] {
    let signer = net.process("signer-1");
    let files = std::fs::read_dir(signer.config.parent().unwrap())
        .unwrap()
        .filter_map(|entry| std::fs::read(entry.unwrap().path()).ok());
    [
        found(
            secrets,
            memory(signer.pid).into_iter().map(|(_, bytes)| bytes),
        ),
        found(secrets, files),
    ]
}

async fn inspectable(lifetime: Duration) -> (Net, PuppetCoordinator, Request) {
    let tune = |options: &mut covenant_devnet::Options| {
        options.signer.allow_inspection = !rustix::process::geteuid().is_root();
        options.signer.secret_lifetime = lifetime;
    };
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 2, tune).await;
    let request = net.request("a").await;
    let puppet = PuppetCoordinator::start(&mut net, 2).await;
    (net, puppet, request)
}

async fn committed(
    net: &Net,
    puppet: &PuppetCoordinator,
    request: &Request,
) -> (Secrets, covenant_protocol::wire::Query) {
    let (_, Answer::Committed(commitment), sign) = puppet.round_1(net, request, 1).await else {
        panic!()
    };
    (
        secrets_of(net.process("signer-1").pid, request, &commitment),
        sign,
    )
}

#[tokio::test]
async fn the_scan_finds_the_seed_between_the_rounds_and_nothing_after_signing() {
    let (net, puppet, request) = inspectable(Duration::from_secs(120)).await;
    let (secrets, sign) = committed(&net, &puppet, &request).await;
    // Key and nonces follow from the seed, and are in the signer only while it computes. This process has them.
    assert_eq!(
        found(&secrets, secrets.iter().map(|(_, bytes)| bytes.to_vec())),
        ["key", "nonce", "seed"].into()
    );
    assert_eq!(scan(&net, &secrets), [["seed"].into(), [].into()]);
    assert!(matches!(puppet.ask(0, &sign).await, Answer::Signed(_)));
    assert_eq!(scan(&net, &secrets), [[].into(), [].into()]);
    let limits =
        std::fs::read_to_string(format!("/proc/{}/limits", net.process("signer-1").pid)).unwrap();
    assert!(limits.lines().any(|line| {
        line.split_whitespace()
            .eq(["Max", "core", "file", "size", "0", "0", "bytes"])
    }));
}

#[tokio::test]
async fn an_attempt_that_times_out_leaves_nothing() {
    let (net, puppet, request) = inspectable(Duration::from_secs(8)).await;
    let (secrets, _) = committed(&net, &puppet, &request).await;
    until!(net.signer_status("signer-1").await["attempts"]["erased_unsigned"] == 1);
    assert_eq!(scan(&net, &secrets), [[].into(), [].into()]);
}

#[tokio::test]
async fn an_on_chain_seed_lives_in_memory_and_its_folder_until_it_signs() {
    let (mut net, _puppet, request) = inspectable(Duration::from_secs(120)).await;
    let txid = net.challenge(&request).await;
    let both = members([1, 2]);
    net.director
        .mine_until(txid, &both, |challenge, ledger| {
            ledger.height() == challenge.commit_end
        })
        .await
        .unwrap();
    let commitment = net.ledger().await.challenge(txid).unwrap().parts[&both[0]]
        .commitment
        .clone()
        .unwrap()
        .value;
    let secrets = secrets_of(net.process("signer-1").pid, &request, &commitment);
    let runtime_dir = covenant_config::SignerConfig::read(&net.process("signer-1").config)
        .unwrap()
        .runtime_dir
        .unwrap();
    let kept = || {
        let files = std::fs::read_dir(&runtime_dir)
            .unwrap()
            .flat_map(|folder| std::fs::read_dir(folder.unwrap().path()).unwrap());
        found(
            &secrets,
            files.map(|file| std::fs::read(file.unwrap().path()).unwrap()),
        )
    };
    assert_eq!(
        (scan(&net, &secrets), kept().len()),
        ([["seed"].into(), [].into()], net.keeps_seeds().into())
    );
    net.director.mine_verdict(txid, &both).await.unwrap();
    assert_eq!(
        (scan(&net, &secrets), kept()),
        ([[].into(), [].into()], [].into())
    );
}
