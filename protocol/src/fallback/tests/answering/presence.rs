//! Answering a roll call, and rejoining. The committee's roll calls last 5 blocks.

use super::*;

const MEMBER: MemberIndex = MemberIndex(0);

impl Scene {
    /// Member 0 of a committee of format 2, and a roll call for it in the chain's last block.
    pub(super) fn called() -> Self {
        let mut scene = Self {
            chain: Chain::of(calling_committee(3)),
            txid: Txid::all_zeros(),
            answerer: answerer(),
            memory: Memory::default(),
        };
        scene.call();
        scene
    }

    /// Mines another roll call, which the scene is then about.
    pub(super) fn call(&mut self) {
        let (record, pay, _) = self.chain.ledger.draft_roll_call(&[MEMBER]).unwrap();
        self.txid = self.chain.post_paying(&record, pay);
        self.chain.mine(1);
    }

    pub(super) fn roll_call_end(&self) -> Height {
        self.chain.ledger.roll_call(self.txid).unwrap().end
    }

    pub(super) fn may_send(&self, record: &Record) -> bool {
        self.answerer.may_send(&self.chain.ledger, record)
    }

    /// Undoes the last block, and returns its transactions.
    pub(super) fn undo_block(&mut self) -> Vec<Transaction> {
        let undone = self.chain.blocks.pop().unwrap();
        self.chain.ledger = self.chain.ledger.restarted();
        for block in &self.chain.blocks {
            self.chain.ledger.apply(block);
        }
        undone.transactions
    }

    /// The member has missed its roll call, and a rejoin would count in the next block.
    pub(super) fn past_back_off() -> Self {
        let mut scene = Self::called();
        scene.memory.wants_to_rejoin = true;
        scene.chain.mine_to(scene.roll_call_end());
        let until_height = scene.chain.ledger.suspension(MEMBER).unwrap().until_height;
        scene.chain.mine_to(until_height.minus(2u32));
        assert_eq!(scene.turn(), Ok(vec![]));
        scene.chain.mine(1);
        scene
    }
}

#[test]
fn a_roll_call_is_answered_at_once_without_the_log_and_until_the_answer_counts() {
    let mut scene = Scene::called();
    scene.memory.disk_is_full = true;
    let [answer] = scene.turn().unwrap().try_into().unwrap();
    let end = scene.roll_call_end();
    assert_eq!(scene.answerer.next_deadline(&scene.chain.ledger), Some(end));
    scene.answerer = answerer();
    assert_eq!(scene.turn(), Ok(vec![answer.clone()]));
    assert!(scene.may_send(&answer));

    scene.chain.post(&answer);
    scene.chain.mine(1);
    assert_eq!(scene.turn(), Ok(vec![]));
    assert!(!scene.may_send(&answer));
    assert_eq!(scene.answerer.next_deadline(&scene.chain.ledger), None);
    scene.chain.mine_to(end);
    assert_eq!(scene.chain.roster(), [0, 1, 2]);
}

#[test]
fn an_answer_that_a_reorg_puts_before_its_roll_call_is_posted_again_with_the_new_deadline() {
    let mut scene = Scene::called();
    let answer = scene.turn().unwrap().remove(0);
    let first_deadline = scene.roll_call_end();
    let roll_call = scene.undo_block();
    scene.chain.post(&answer);
    scene.chain.mine(1);
    scene.memory.mined.push(answer.clone());
    assert_eq!(scene.turn(), Ok(vec![]));
    assert!(!scene.may_send(&answer));

    scene.chain.mempool = roll_call;
    scene.chain.mine(1);
    assert_eq!(scene.turn(), Ok(vec![answer.clone()]));
    assert_eq!(scene.memory.withdrawn, [answer]);
    let due = scene.memory.answer.unwrap();
    assert_eq!(due.deadline, first_deadline.next());
    assert_eq!(due.deep_at, scene.chain.ledger.height().next());
}

#[test]
fn an_answer_may_spend_the_pay_of_the_members_earlier_roll_calls() {
    let mut scene = Scene::called();
    let first = scene.txid;
    let answer = scene.turn().unwrap().remove(0);
    scene.chain.post(&answer);
    let others = [MemberIndex(1)];
    let (record, pay, _) = scene.chain.ledger.draft_roll_call(&others).unwrap();
    scene.chain.post_paying(&record, pay);
    scene.chain.mine_to(scene.roll_call_end());
    scene.call();
    scene.turn().unwrap();
    assert!(!scene.may_send(&answer));
    assert_eq!(scene.memory.answer.unwrap().earlier_pay, [first]);
}

#[test]
fn an_answer_to_a_roll_call_is_late_in_the_last_third_of_the_window() {
    let mut scene = Scene::called();
    let deadline = scene.roll_call_end();
    scene.chain.mine_to(deadline.minus(2u32));
    assert_eq!(scene.answerer.peril(&scene.chain.ledger), None);
    scene.chain.mine(1);
    let summons = Summons::RollCall(scene.txid);
    let late = Peril::Late { deadline, summons };
    assert_eq!(scene.answerer.peril(&scene.chain.ledger), Some(late));
}

#[test]
fn a_member_rejoins_after_a_roll_call_once_the_next_block_counts_it_and_its_operator_agrees() {
    let mut scene = Scene::past_back_off();
    scene.memory.wants_to_rejoin = false;
    assert_eq!(scene.turn(), Ok(vec![]));
    scene.memory.wants_to_rejoin = true;
    let [rejoin] = scene.turn().unwrap().try_into().unwrap();
    assert!(scene.may_send(&rejoin));
    scene.chain.post(&rejoin);
    scene.chain.mine(1);
    assert_eq!(scene.chain.roster(), [0, 1, 2]);
    assert_eq!(scene.turn(), Ok(vec![]));
    assert!(!scene.may_send(&rejoin));
}

#[test]
fn a_rejoin_that_a_reorg_moves_into_the_back_off_is_posted_again() {
    let mut scene = Scene::past_back_off();
    let rejoin = scene.turn().unwrap().remove(0);
    scene.undo_block();
    scene.chain.post(&rejoin);
    scene.chain.mine(1);
    scene.memory.mined.push(rejoin.clone());
    assert_eq!(scene.turn(), Ok(vec![rejoin.clone()]));
    assert_eq!(scene.memory.withdrawn, [rejoin]);
}

#[test]
fn a_retired_committees_signer_is_discharged_only_when_its_roll_call_has_ended() {
    let end_height = Chain::new(3).ledger.height().plus(2u32);
    let committee = Committee::clone(&calling_committee(3)).retired(Some(end_height));
    let mut scene = Scene::called();
    scene.chain = Chain::of(Arc::new(committee));
    scene.call();
    let answer = scene.turn().unwrap().remove(0);
    scene.chain.post(&answer);
    scene.chain.mine_to(scene.roll_call_end().minus(1u32));
    assert!(scene.chain.ledger.confirmed_height() > end_height);
    assert!(!scene.answerer.is_discharged(&scene.chain.ledger));
    scene.chain.mine(1);
    assert!(scene.answerer.is_discharged(&scene.chain.ledger));
}
