//! A member's answerer, with a keeper in memory. The simulator adds the faults.

mod keeping;
mod presence;
mod standing_by;

use std::collections::BTreeMap;
use std::time::Duration;

use covenant_secret::{Seed, VaultError};

use super::*;
use crate::rounds::{Entry, Erasure};

#[derive(Debug, PartialEq)]
struct Failed(Option<Tag>);

impl From<Refusal> for Failed {
    fn from(refusal: Refusal) -> Self {
        Self(Some(refusal.tag))
    }
}

impl From<VaultError> for Failed {
    fn from(_: VaultError) -> Self {
        Self(None)
    }
}

#[derive(Default)]
struct Memory {
    log: BTreeMap<Txid, Entry>,
    seeds: BTreeMap<Txid, [u8; 32]>,
    /// The last block that each copy names.
    last_blocks: BTreeMap<Txid, Height>,
    age_of_copies: Duration,
    folder_is_unusable: bool,
    posts: Vec<Record>,
    /// The last answer to a roll call that was posted.
    answer: Option<DueAnswer>,
    /// The posts that the poster takes to be done.
    mined: Vec<Record>,
    withdrawn: Vec<Record>,
    wants_to_rejoin: bool,
    draws: u8,
    disk_is_full: bool,
}

impl Keeper for Memory {
    type Error = Failed;

    fn read(&mut self, challenge: Txid) -> Result<Option<Entry>, Failed> {
        Ok(self.log.get(&challenge).cloned())
    }

    fn write(&mut self, entry: &Entry) -> Result<(), Failed> {
        if self.disk_is_full {
            return Err(Failed(None));
        }
        let Attempt::OnChain { challenge } = entry.attempt else {
            panic!("the answerer logs only challenges");
        };
        self.log.insert(challenge, entry.clone());
        Ok(())
    }

    fn close_unless(&mut self, is_wanted: &dyn Fn(Txid) -> bool) -> Result<(), Failed> {
        let open = self
            .log
            .iter_mut()
            .filter(|(txid, entry)| entry.state == EntryState::Committed && !is_wanted(**txid));
        for (_, entry) in open {
            entry.state = EntryState::Erased {
                reason: Erasure::Timeout,
            }
        }
        Ok(())
    }

    fn entropy(&mut self, seed: &mut [u8; 32]) -> std::io::Result<()> {
        self.draws += 1;
        *seed = [self.draws; 32];
        Ok(())
    }

    fn keep_seed(&mut self, challenge: Txid, seed: &Seed, last: Height, _: &Commitment) {
        if !self.folder_is_unusable {
            self.seeds.insert(challenge, seed.expose(|bytes| *bytes));
            self.last_blocks.insert(challenge, last);
        }
    }

    fn copies(&mut self) -> Option<BTreeMap<Txid, KeptCopy>> {
        let copy = |txid| KeptCopy {
            last: self.last_blocks.get(txid).copied(),
            age: self.age_of_copies,
        };
        let copies = self.seeds.keys().map(|txid| (*txid, copy(txid)));
        (!self.folder_is_unusable).then(|| copies.collect())
    }

    fn kept_seed(&mut self, challenge: Txid, vault: &Vault) -> Option<Seed> {
        let kept = self.seeds.get(&challenge)?;
        vault
            .fill(|bytes| std::io::Read::read_exact(&mut &kept[..], bytes))
            .ok()
    }

    fn erase_seeds_unless(&mut self, is_wanted: &dyn Fn(Txid) -> bool) -> Result<(), Failed> {
        self.seeds.retain(|&txid, _| is_wanted(txid));
        Ok(())
    }

    fn erase_seed(&mut self, challenge: Txid) -> Result<(), Failed> {
        self.erase_seeds_unless(&|txid| txid != challenge)
    }

    fn post(&mut self, record: Record, _: Height, _: Option<Txid>) {
        self.posts.push(record);
    }

    fn withdraw(&mut self, record: Record) -> Result<(), Failed> {
        self.mined.retain(|mined| *mined != record);
        self.withdrawn.push(record);
        Ok(())
    }

    fn post_answer(&mut self, answer: DueAnswer) {
        self.posts.push(answer.record.clone());
        self.answer = Some(answer);
    }

    fn is_mined(&mut self, record: &Record) -> bool {
        self.mined.contains(record)
    }

    fn may_rejoin(&mut self, _: Txid) -> Result<bool, Failed> {
        Ok(self.wants_to_rejoin)
    }
}

/// Member 0 of three, and a challenge in the chain's last block.
struct Scene {
    chain: Chain,
    txid: Txid,
    answerer: Answerer,
    memory: Memory,
}

const NOW: Duration = Duration::from_secs(7);

fn answerer() -> Answerer {
    Answerer::new(&terms().fallback, MemberIndex(0), Arc::new(identity(0))).unwrap()
}

impl Scene {
    fn new() -> Self {
        let mut chain = Chain::new(3);
        Self {
            txid: chain.challenge(),
            chain,
            answerer: answerer(),
            memory: Memory::default(),
        }
    }

    /// The records that one turn posts.
    fn turn(&mut self) -> Result<Vec<Record>, Failed> {
        let outcome = self
            .answerer
            .update(&self.chain.ledger, NOW, &mut self.memory);
        let posts = std::mem::take(&mut self.memory.posts);
        assert!(outcome.is_ok() || posts.is_empty());
        outcome.map(|()| posts)
    }

    fn committed() -> (Self, Record) {
        let mut scene = Self::new();
        scene.chain.mine(1);
        let commitment = scene.turn().unwrap().remove(0);
        (scene, commitment)
    }

    fn open_sign_window(&mut self, commitment: Option<&Record>) {
        if let Some(record) = commitment {
            self.chain.post(record);
        }
        for member in 1..=2 {
            self.chain.commit(self.txid, member);
        }
        self.chain.mine_to(self.chain.get(self.txid).sign_start);
    }

    /// In the process, and kept.
    fn seeds(&self) -> (usize, usize) {
        (self.answerer.secrets().0, self.memory.seeds.len())
    }
}

#[test]
fn it_commits_once_the_challenge_is_deep_and_signs_with_the_same_seed_across_restarts() {
    assert_eq!(Scene::new().turn(), Ok(vec![]));
    let (mut scene, commitment) = Scene::committed();
    assert_eq!(
        (scene.answerer.secrets(), scene.turn()),
        ((1, Some(NOW)), Ok(vec![commitment.clone()]))
    );
    scene.answerer = answerer();
    assert_eq!(scene.turn(), Ok(vec![commitment.clone()]));
    scene.open_sign_window(Some(&commitment));

    scene.answerer = answerer();
    let partials = scene.turn().unwrap();
    assert_eq!(
        (scene.seeds(), scene.turn()),
        ((0, 0), Ok(partials.clone()))
    );
    scene.chain.post(&partials[0]);
    scene.chain.mine(1);
    assert_eq!(scene.turn(), Ok(vec![]));
    scene.chain.mine(2);
    assert_eq!(scene.chain.verdicts(scene.txid)[0], "signed");
}

#[test]
fn a_lost_or_foreign_seed_means_a_new_commitment_and_later_no_signature() {
    for kept in [None, Some([9; 32])] {
        let (mut scene, first) = Scene::committed();
        scene.answerer = answerer();
        scene.memory.seeds = kept.map(|seed| (scene.txid, seed)).into_iter().collect();
        let second = scene.turn().unwrap().remove(0);
        assert!(second != first && scene.memory.withdrawn == [first]);
        scene.open_sign_window(Some(&second));
        scene.answerer = answerer();
        scene.memory.seeds = BTreeMap::new();
        assert_eq!(scene.turn(), Err(Failed(Some(Tag::AttemptErased))));
    }
}

#[test]
fn partials_wait_for_the_log_and_a_seed_that_has_signed_is_never_loaded_again() {
    let (mut scene, commitment) = Scene::committed();
    let before = scene.chain.ledger.clone();
    let seeds = scene.memory.seeds.clone();
    scene.open_sign_window(Some(&commitment));
    scene.memory.disk_is_full = true;
    assert_eq!(scene.turn(), Err(Failed(None)));
    scene.memory.disk_is_full = false;
    scene.memory.seeds = BTreeMap::new();
    assert_eq!(scene.turn().unwrap().len(), 1);

    // A deep reorganisation, and a copy of the seed that should be gone.
    (scene.chain.ledger, scene.memory.seeds) = (before, seeds);
    assert_eq!((scene.turn(), scene.seeds().0), (Ok(vec![commitment]), 0));
}

#[test]
fn a_seed_is_erased_when_its_commitment_is_late_or_its_challenge_ends_or_cannot_come_back() {
    let (mut late, _) = Scene::committed();
    late.open_sign_window(None);
    assert_eq!((late.turn(), late.seeds()), (Ok(vec![]), (0, 0)));
    assert!(matches!(
        late.memory.log[&late.txid].state,
        EntryState::Erased { .. }
    ));

    let (mut alone, commitment) = Scene::committed();
    alone.chain.post(&commitment);
    alone.chain.mine_to(alone.chain.get(alone.txid).commit_end);
    assert_eq!((alone.turn(), alone.seeds()), (Ok(vec![]), (1, 1)));
    alone.chain.mine(1);
    assert_eq!((alone.turn(), alone.seeds()), (Ok(vec![]), (0, 0)));

    let (mut undone, _) = Scene::committed();
    let last = undone.chain.get(undone.txid).sign_end;
    undone.chain = Chain::new(3);
    undone.chain.mine_to(last.minus(1u32));
    assert_eq!((undone.turn(), undone.seeds()), (Ok(vec![]), (1, 1)));
    undone.chain.mine(1);
    assert_eq!((undone.turn(), undone.seeds()), (Ok(vec![]), (0, 0)));
}

#[test]
fn an_answer_is_late_in_the_last_third_of_its_time_and_a_commitment_is_then_missed() {
    let peril = |scene: &Scene| scene.answerer.peril(&scene.chain.ledger);
    let (mut absent, _) = Scene::committed();
    let challenge = absent.txid;
    let deadline = absent.chain.get(challenge).commit_end;
    absent.chain.mine_to(deadline.minus(2u32));
    assert_eq!(peril(&absent), None);
    absent.chain.mine(1);
    let late = |deadline| Peril::Late {
        deadline,
        summons: Summons::Challenge(challenge),
    };
    assert_eq!(peril(&absent), Some(late(deadline)));
    absent.chain.mine(1);
    assert_eq!(peril(&absent), Some(Peril::Missed(challenge)));

    for is_mined in [false, true] {
        let (mut scene, commitment) = Scene::committed();
        scene.open_sign_window(Some(&commitment));
        let partials = scene.turn().unwrap().remove(0);
        assert_eq!(peril(&scene), None);
        if is_mined {
            scene.chain.post(&partials);
        }
        let deadline = scene.chain.get(challenge).sign_end;
        scene.chain.mine_to(deadline.minus(1u32));
        assert_eq!(peril(&scene), (!is_mined).then_some(late(deadline)));
    }
}
