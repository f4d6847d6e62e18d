//! Searches a live signer's memory, files and logs for its one-time secrets.

#![cfg(target_os = "linux")]

use std::collections::{BTreeSet, HashMap};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use bitcoin::Txid;
use bitcoin::hashes::{Hash, sha256};
use bitcoin::hex::DisplayHex;
use covenant_config::SignerConfig;
use covenant_protocol::wire::{Answer, Query};
use covenant_protocol::{Commitment, Request};
use musig2::secp::Scalar;

use crate::rig::*;

const LONG_LIFETIME: Duration = Duration::from_secs(120);
const NOTHING: [Kind; 0] = [];

/// A search finds any aligned half of a secret, or any quarter of its hex.
const NEEDLE_BYTES: usize = 16;
const PAGE_BYTES: usize = 4_096;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    /// The one-time secret, from which the other two derive.
    Root,
    Key,
    Nonce,
}

/// All the secret values of one attempt.
struct Secrets(Vec<(Kind, [u8; 32])>);

impl Secrets {
    /// Derives key and nonces as the protocol's page says, without the product's code.
    ///
    /// Returns `None` unless `root` is the one-time secret behind `commitment`.
    fn derive(root: [u8; 32], request: &Request, commitment: &Commitment) -> Option<Self> {
        let hash = |tag: &str, suffix: &[u8]| {
            let tag = sha256::Hash::hash(tag.as_bytes()).to_byte_array();
            let parts = [
                &tag[..],
                &tag,
                &request.committee.0,
                &request.id().0,
                &root,
                suffix,
            ];
            sha256::Hash::hash(&parts.concat()).to_byte_array()
        };
        let key = Scalar::reduce_from(&hash("covenant/v1/share-key", &[]));
        if key.base_point_mul().serialize() != commitment.key.0 {
            return None;
        }
        // Signing may negate the key.
        let mut secrets = vec![
            (Kind::Root, root),
            (Kind::Key, key.serialize()),
            (Kind::Key, (-key).serialize()),
        ];
        for (index, public) in (0..).zip(&commitment.nonces) {
            let rand = hash("covenant/v1/share-nonce", &[index]);
            let nonce = musig2::SecNonceBuilder::from_seckey(rand, key).build();
            assert_eq!(nonce.public_nonce().serialize(), public.0);
            secrets.push((Kind::Nonce, rand));
            // A secret nonce is two scalars, followed by the public key.
            for &scalar in &nonce.serialize().as_chunks().0[..2] {
                secrets.push((Kind::Nonce, scalar));
            }
        }
        Some(Self(secrets))
    }

    /// Finds the secrets behind `commitment`, whose root must be in memory that is locked and left
    /// out of dumps.
    fn of_signer(net: &Net, request: &Request, commitment: &Commitment) -> Self {
        let mut slots = BTreeSet::<[u8; 32]>::new();
        for mapping in writable_memory(net) {
            if mapping.flags.contains(" lo ") && mapping.flags.contains(" dd ") {
                slots.extend(mapping.bytes.as_chunks().0);
            }
        }
        slots
            .into_iter()
            .find_map(|root| Self::derive(root, request, commitment))
            .expect("the one-time secret is in guarded memory")
    }

    /// Cuts each secret into needles, in each form in which a program may hold it.
    fn needles(&self) -> HashMap<Vec<u8>, Kind> {
        let mut needles = HashMap::new();
        for &(kind, bytes) in &self.0 {
            let secp256k1_limbs = bytes.iter().rev().copied().collect();
            let sha256_words = bytes
                .chunks(4)
                .flat_map(|word| word.iter().rev().copied())
                .collect();
            let hex = bytes.to_lower_hex_string().into_bytes();
            for form in [bytes.to_vec(), secp256k1_limbs, sha256_words, hex] {
                needles.extend(
                    form.chunks(NEEDLE_BYTES)
                        .map(|needle| (needle.to_vec(), kind)),
                );
            }
        }
        needles
    }

    /// Returns the kinds of secret that show in `haystacks`.
    fn found_in(&self, haystacks: impl IntoIterator<Item = Vec<u8>>) -> Vec<Kind> {
        let needles = self.needles();
        // A debug build is slow. So the search skips pages of zeros, and looks two bytes up before
        // it hashes sixteen.
        let prefix = |bytes: &[u8]| usize::from(bytes[0]) << 8 | usize::from(bytes[1]);
        let mut is_prefix = vec![false; 1 << 16];
        for needle in needles.keys() {
            is_prefix[prefix(needle)] = true;
        }
        // Pages overlap, so that no needle falls between two.
        const SPAN: usize = PAGE_BYTES + NEEDLE_BYTES - 1;
        let mut kinds = BTreeSet::new();
        for haystack in haystacks {
            for start in (0..haystack.len()).step_by(PAGE_BYTES) {
                let page = &haystack[start..haystack.len().min(start + SPAN)];
                if page == [0; SPAN] {
                    continue;
                }
                for window in page.windows(NEEDLE_BYTES) {
                    if is_prefix[prefix(window)] {
                        kinds.extend(needles.get(window).copied());
                    }
                }
            }
        }
        kinds.into_iter().collect()
    }

    fn in_memory(&self, net: &Net) -> Vec<Kind> {
        self.found_in(
            writable_memory(net)
                .into_iter()
                .map(|mapping| mapping.bytes),
        )
    }

    /// Searches the signer's own folder, which holds its databases and its log.
    fn on_disk(&self, net: &Net) -> Vec<Kind> {
        let files = files_under(net.process("signer-1").config.parent().unwrap());
        assert!(!files.is_empty());
        self.found_in(files)
    }

    fn in_runtime_dir(&self, net: &Net) -> Vec<Kind> {
        let config = SignerConfig::read(&net.process("signer-1").config).unwrap();
        self.found_in(files_under(&config.runtime_dir.unwrap()))
    }
}

struct Mapping {
    /// The kernel's `VmFlags`, each between spaces.
    flags: String,
    bytes: Vec<u8>,
}

/// Reads every writable mapping of `signer-1`.
fn writable_memory(net: &Net) -> Vec<Mapping> {
    let pid = net.process("signer-1").pid;
    let memory = std::fs::File::open(format!("/proc/{pid}/mem")).unwrap();
    let smaps = std::fs::read_to_string(format!("/proc/{pid}/smaps")).unwrap();
    let mut range = 0..0;
    let mut mappings = Vec::new();
    // A mapping's entry begins with its addresses, and ends with its flags.
    for line in smaps.lines() {
        if let Some(addresses) = parse_addresses(line) {
            range = addresses;
        } else if let Some(flags) = line.strip_prefix("VmFlags:")
            && flags.contains(" wr ")
        {
            let mut bytes = vec![0; (range.end - range.start).try_into().unwrap()];
            // A running process may have unmapped part of it meanwhile. What could be read is still
            // searched.
            _ = memory.read_exact_at(&mut bytes, range.start);
            mappings.push(Mapping {
                flags: flags.to_owned(),
                bytes,
            });
        }
    }
    // A signer that has died, or that cannot be read, must not pass for one that has erased its
    // secrets.
    let committee = net.committee().id().0;
    let control = Secrets(vec![(Kind::Root, committee)]);
    let found = control.found_in(mappings.iter().map(|mapping| mapping.bytes.clone()));
    assert!(
        !found.is_empty(),
        "the signer's memory lacks even the committee's id"
    );
    mappings
}

fn parse_addresses(line: &str) -> Option<std::ops::Range<u64>> {
    let (addresses, _) = line.split_once(' ')?;
    let (start, end) = addresses.split_once('-')?;
    Some(u64::from_str_radix(start, 16).ok()?..u64::from_str_radix(end, 16).ok()?)
}

fn files_under(dir: &Path) -> Vec<Vec<u8>> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(dir).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(files_under(&path));
        } else if path.is_file() {
            // The one other kind of entry is the socket for `status`, which holds no bytes.
            files.push(std::fs::read(path).unwrap());
        }
    }
    files
}

/// Starts two signers whose memory the test may read.
async fn inspectable(secret_lifetime: Duration) -> (Net, PuppetCoordinator, Request) {
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 2, |options| {
        // Root can read even a hardened process, so there the signer runs as it does in production.
        options.signer.allow_inspection = !rustix::process::geteuid().is_root();
        options.signer.secret_lifetime = secret_lifetime;
    })
    .await;
    let request = net.request("a").await;
    let puppet = PuppetCoordinator::start_with_all_versions(&mut net, 2).await;
    (net, puppet, request)
}

/// Runs round 1, and returns the secrets of `signer-1` and the unsent query of round 2.
async fn commit_off_chain(
    net: &Net,
    puppet: &PuppetCoordinator,
    request: &Request,
) -> (Secrets, Query) {
    let (_, answer, sign) = puppet.round_1(net, request, 1).await;
    let Answer::Committed(commitment) = answer else {
        panic!("round 1 gave {answer:?}");
    };
    (Secrets::of_signer(net, request, &commitment), sign)
}

/// Mines a challenge to the end of its commit window, and returns it with the secrets of
/// `signer-1`.
async fn commit_on_chain(net: &mut Net, request: &Request) -> (Txid, Secrets) {
    let txid = net.challenge(request).await;
    let both = members([1, 2]);
    net.mine_to_commit_end(txid, &both).await;
    let ledger = net.ledger().await;
    let part = &ledger.challenge(txid).unwrap().parts[&both[0]];
    let commitment = part.commitment.as_ref().unwrap().value;
    (txid, Secrets::of_signer(net, request, &commitment))
}

#[tokio::test]
async fn the_scan_finds_the_seed_between_the_rounds_and_nothing_after_signing() {
    let (net, puppet, request) = inspectable(LONG_LIFETIME).await;
    let (secrets, sign) = commit_off_chain(&net, &puppet, &request).await;
    // The signer holds key and nonces only while it computes. So the search is shown to find them
    // in the test's copy.
    let own_copy = secrets.0.iter().map(|(_, bytes)| bytes.to_vec());
    assert_eq!(
        secrets.found_in(own_copy),
        [Kind::Root, Kind::Key, Kind::Nonce]
    );
    assert_eq!(secrets.in_memory(&net), [Kind::Root]);
    assert_eq!(secrets.on_disk(&net), NOTHING);

    assert!(matches!(puppet.ask(0, &sign).await, Answer::Signed(_)));
    assert_eq!(secrets.in_memory(&net), NOTHING);
    assert_eq!(secrets.on_disk(&net), NOTHING);

    let pid = net.process("signer-1").pid;
    let limits = std::fs::read_to_string(format!("/proc/{pid}/limits")).unwrap();
    let no_core_dumps = ["Max", "core", "file", "size", "0", "0", "bytes"];
    assert!(
        limits
            .lines()
            .any(|line| line.split_whitespace().eq(no_core_dumps))
    );
}

#[tokio::test]
async fn an_attempt_that_times_out_leaves_nothing() {
    let (net, puppet, request) = inspectable(Duration::from_secs(8)).await;
    let (secrets, _) = commit_off_chain(&net, &puppet, &request).await;
    until!(net.signer_status("signer-1").await["attempts"]["erased_unsigned"] == 1);
    assert_eq!(secrets.in_memory(&net), NOTHING);
    assert_eq!(secrets.on_disk(&net), NOTHING);
}

#[tokio::test]
async fn an_attempt_that_is_released_leaves_nothing() {
    let (net, puppet, request) = inspectable(LONG_LIFETIME).await;
    let (secrets, sign) = commit_off_chain(&net, &puppet, &request).await;
    puppet.links[0].release(sign.attempt()).await.unwrap();
    assert_eq!(secrets.in_memory(&net), NOTHING);
    assert_eq!(secrets.on_disk(&net), NOTHING);
}

#[tokio::test]
async fn an_on_chain_secret_lives_in_memory_until_it_signs() {
    let (mut net, _puppet, request) = inspectable(LONG_LIFETIME).await;
    let (txid, secrets) = commit_on_chain(&mut net, &request).await;
    assert_eq!(secrets.in_memory(&net), [Kind::Root]);
    assert_eq!(secrets.on_disk(&net), NOTHING);
    net.mine_verdict(txid, &members([1, 2])).await;
    assert_eq!(secrets.in_memory(&net), NOTHING);
    assert_eq!(secrets.on_disk(&net), NOTHING);
}

mod needs_no_swap {
    use super::*;

    #[tokio::test]
    #[ignore = "needs a machine without swap"]
    async fn an_on_chain_secret_lives_in_the_runtime_dir_until_it_signs() {
        require_no_swap();
        let (mut net, _puppet, request) = inspectable(LONG_LIFETIME).await;
        let (txid, secrets) = commit_on_chain(&mut net, &request).await;
        assert_eq!(secrets.in_runtime_dir(&net), [Kind::Root]);
        net.mine_verdict(txid, &members([1, 2])).await;
        assert_eq!(secrets.in_runtime_dir(&net), NOTHING);
    }
}

mod needs_swap {
    use super::*;

    #[tokio::test]
    #[ignore = "needs a machine with swap"]
    async fn an_on_chain_secret_stays_out_of_a_runtime_dir_that_can_be_swapped_out() {
        assert!(has_swap(), "this test needs a machine with swap");
        let (mut net, _puppet, request) = inspectable(LONG_LIFETIME).await;
        let (_, secrets) = commit_on_chain(&mut net, &request).await;
        assert_eq!(secrets.in_runtime_dir(&net), NOTHING);
    }
}
