//! A committee of three, a chain, and a driver that does one thing at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use bitcoin::hashes::Hash;
use bitcoin::{
    Amount, BlockHash, Network, OutPoint, Transaction, TxIn, TxOut, Txid, absolute, transaction,
};
use covenant_chain::{Post, PostId, PostState, Report};
use covenant_protocol::fallback::{BlockDigest, Carrier, ChainShare, Ledger, Record, Rules};
use covenant_protocol::rounds::EntryState;
use covenant_protocol::wire::Introduction;
use covenant_protocol::{
    BlockRef, BondKind, Committee, CoordinatorEntry, IdentityKey, Member, Package, Policy, Terms,
    TransportKey,
};
use covenant_secret::Vault;

use super::*;

pub(super) const A: MemberIndex = MemberIndex(0);
pub(super) const B: MemberIndex = MemberIndex(1);
pub(super) const C: MemberIndex = MemberIndex(2);
pub(super) const CHALLENGE_AFTER: Duration = Duration::from_secs(60);
pub(super) const NOW_UNIX_SECS: i64 = 1_700_000_000;
pub(super) const LIMITS: Limits = Limits {
    attempt_timeout: Duration::from_secs(10),
    challenge_after: CHALLENGE_AFTER,
    roll_call_after: None,
    daily_fee_budget: Amount::from_sat(100_000),
    max_pending: 5,
    max_client_pending: 3,
    kept_for_tokens: 0,
    max_client_bytes_per_day: None,
    max_attempts: 2,
};

pub(super) fn identity(member: MemberIndex) -> IdentityKey {
    let byte = u8::try_from(member.0).unwrap() + 1;
    IdentityKey::from_bytes(&[byte; 32]).unwrap()
}

/// Members `a`, `b` and `c`, of whom two must sign. Its chain starts at block 100, and two blocks
/// are deep.
pub(super) fn committee() -> Committee {
    let terms = Terms {
        network: Network::Regtest,
        start_height: Height(100),
        policy: Policy {
            min_lock_blocks: 20,
            min_unbonding_blocks: 10,
            max_roster_age: 30,
            ..Policy::default()
        },
        fallback: Rules {
            confirmations: 2,
            commit_blocks: 4,
            sign_blocks: 3,
            max_open_challenges: 2,
            max_fee_age: 20,
            ..Rules::for_members(3)
        },
    };
    let members = [(A, "a"), (B, "b"), (C, "c")].map(|(index, name)| Member {
        name: name.parse().unwrap(),
        identity: identity(index).public(),
        transport_key: TransportKey([name.as_bytes()[0]; 32]),
    });
    let coordinator = CoordinatorEntry {
        address: "localhost:7400".into(),
        transport_key: TransportKey([255; 32]),
        url: None,
    };
    Committee::new(terms, members.into(), vec![coordinator]).unwrap()
}

/// Bytes that no other number gives.
fn bytes_of(number: u32) -> [u8; 32] {
    let mut bytes = [1; 32];
    bytes[..4].copy_from_slice(&number.to_be_bytes());
    bytes
}

/// A transaction that spends `inputs` coins, which `number` makes unique.
fn transaction(number: u32, inputs: u32, output: Vec<TxOut>) -> Transaction {
    let txid = Txid::from_byte_array(bytes_of(number));
    let input = (0..inputs).map(|vout| TxIn {
        previous_output: OutPoint::new(txid, vout),
        ..TxIn::default()
    });
    Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: input.collect(),
        output,
    }
}

/// A package that stands for one of `id`. The scheduler does not look inside.
pub(super) fn package_of(id: RequestId) -> Box<Package> {
    let json = include_str!("../../../../protocol/src/package/format-1.json");
    let mut package: Box<Package> = serde_json::from_str(json).unwrap();
    package.id = id;
    package
}

/// The poster's report on a challenge for `request`.
pub(super) fn report(request: RequestId, state: PostState, spent_sat: u64) -> Report {
    let deadline = Height(200);
    Report {
        id: Post::new(Record::consumer(request.0.into()), deadline, None).id(),
        request: Some(request),
        deadline,
        state,
        spent: Amount::from_sat(spent_sat),
    }
}

/// A scheduler, and the world that it is told of. Clients are numbers.
pub(super) struct Rig {
    pub(super) scheduler: Scheduler<u8>,
    pub(super) now: Duration,
    pub(super) ledger: Ledger,
    /// What the poster reports.
    pub(super) reports: Vec<Report>,
    /// The members that each of the poster's roll calls pays.
    pub(super) roll_calls: BTreeMap<PostId, Vec<MemberIndex>>,
    /// What the store holds.
    pub(super) accounts: Accounts,
    template: Request,
    mempool: Vec<Transaction>,
    counter: u32,
}

impl Rig {
    /// A leader with every link, at block 102.
    pub(super) fn new() -> Self {
        Self::with(committee(), LIMITS)
    }

    pub(super) fn with(committee: Committee, limits: Limits) -> Self {
        let committee = Arc::new(committee);
        let staker = identity(MemberIndex(100)).public();
        let stake = TxOut {
            value: Amount::from_sat(50_000_000),
            script_pubkey: staker.wallet_script(),
        };
        let template = Request {
            committee: committee.id(),
            network: Network::Regtest,
            kind: BondKind::Validator,
            slash_rate: None,
            validator: staker,
            owner: identity(MemberIndex(101)).public(),
            amount_sat: stake.value.to_sat(),
            lock: Lock::Blocks(100),
            unbonding_blocks: 10,
            fee_sat: 1_000,
            funding: transaction(0, 1, vec![stake]),
            stake_output: 0,
        };
        let mut rig = Self {
            scheduler: Scheduler::new(Arc::clone(&committee), limits, 1),
            now: Duration::ZERO,
            ledger: Ledger::new(committee),
            reports: Vec::new(),
            roll_calls: BTreeMap::new(),
            accounts: Accounts::default(),
            template,
            mempool: Vec::new(),
            counter: 0,
        };
        for member in [A, B, C] {
            rig.connect(member);
        }
        rig.lead(Some(Term(1)));
        rig.mine(3);
        rig.look();
        rig
    }

    fn fresh_number(&mut self) -> u32 {
        self.counter += 1;
        self.counter
    }

    pub(super) fn lead(&mut self, term: Option<Term>) {
        self.scheduler.handle_term(self.now, term);
    }

    /// Gives `member` a link to a signer on version 1.
    pub(super) fn connect(&mut self, member: MemberIndex) -> LinkId {
        self.connect_as(member, None)
    }

    pub(super) fn connect_as(
        &mut self,
        member: MemberIndex,
        introduction: Option<Introduction>,
    ) -> LinkId {
        let link = LinkId(self.fresh_number().into());
        self.scheduler
            .handle_link_up(self.now, link, member, introduction);
        link
    }

    /// Ends all of `member`'s links.
    pub(super) fn disconnect(&mut self, member: MemberIndex) {
        for signer in self.scheduler.signer_views(member) {
            self.scheduler.handle_link_down(self.now, signer.link);
        }
    }

    /// A request like no other, whose draft spends `inputs` coins.
    pub(super) fn request_with_inputs(&mut self, inputs: u32) -> Request {
        let mut request = self.template.clone();
        request.funding = transaction(self.fresh_number(), inputs, request.funding.output);
        request
    }

    pub(super) fn request(&mut self) -> Request {
        self.request_with_inputs(1)
    }

    /// Admits and stores a request of a client without a token.
    pub(super) fn submit(&mut self, request: Request, client: u8) -> Result<RequestId, Refusal> {
        self.submit_as(request, Caller::Anonymous(client))
    }

    /// Admits and stores a request.
    pub(super) fn submit_as(
        &mut self,
        request: Request,
        caller: Caller<u8>,
    ) -> Result<RequestId, Refusal> {
        let admission = self.scheduler.admit(request, caller)?;
        let id = admission.id();
        self.scheduler.handle_inserted(self.now, admission);
        Ok(id)
    }

    /// Submits a small request for `client`.
    pub(super) fn submit_for(&mut self, client: u8) -> Result<RequestId, Refusal> {
        let request = self.request();
        self.submit(request, client)
    }

    /// Submits a small request, and returns it too.
    pub(super) fn accept(&mut self) -> (RequestId, Request) {
        let request = self.request();
        (self.submit(request.clone(), 0).unwrap(), request)
    }

    /// All that there is to do at present.
    pub(super) fn actions(&mut self) -> Vec<Action> {
        let mut actions = Vec::new();
        loop {
            let random = u128::from(self.fresh_number()).to_be_bytes();
            match self.scheduler.poll_action(self.now, || random) {
                Some(action) => actions.push(action),
                None => return actions,
            }
        }
    }

    /// The attempts that begin at present, of which there must be `N`, with nothing else to do.
    #[track_caller]
    pub(super) fn attempts<const N: usize>(&mut self) -> [Attempt; N] {
        let attempts = self.actions().into_iter().map(|action| match action {
            Action::StartAttempt(attempt) => attempt,
            other => panic!("not an attempt: {other:?}"),
        });
        attempts.collect::<Vec<_>>().try_into().unwrap()
    }

    /// Ends `attempt` with `member`'s silence.
    pub(super) fn fail(&mut self, attempt: &Attempt, member: MemberIndex) {
        let fault = Fault {
            member,
            refusal: None,
        };
        let outcome = Outcome::Failed(vec![fault]);
        self.scheduler.handle_outcome(self.now, attempt, outcome);
    }

    pub(super) fn sign(&mut self, attempt: &Attempt) {
        let outcome = Outcome::Signed(package_of(attempt.request_id));
        self.scheduler.handle_outcome(self.now, attempt, outcome);
    }

    /// Moves the clock to the end of the first pause, and returns how far it moved.
    pub(super) fn wake(&mut self) -> Duration {
        let pause = self.scheduler.poll_timeout().unwrap() - self.now;
        self.now += pause;
        pause
    }

    pub(super) fn status(&self, id: RequestId) -> BondStatus {
        let mut status = BondStatus::new(id, BondState::Pending);
        self.scheduler.explain(&mut status);
        status
    }

    /// Gives the scheduler the ledger, and takes no step.
    pub(super) fn show_ledger(&mut self) {
        let is_waiting = |id| self.scheduler.is_waiting(id);
        let packages = self.ledger.settled_packages(is_waiting).collect();
        self.scheduler
            .handle_ledger(self.now, &self.ledger, self.ledger.height(), packages);
    }

    /// Answers one step, with a poster that reports [`Self::reports`].
    pub(super) fn answer(&mut self, step: &FallbackStep) {
        let scheduler = &mut self.scheduler;
        match step {
            FallbackStep::TakeOverPosts(term) => scheduler.handle_posts_taken_over(*term),
            FallbackStep::DrivePosts => {
                scheduler.handle_post_reports(
                    self.now,
                    &self.ledger,
                    &self.reports,
                    &self.roll_calls,
                );
            }
            FallbackStep::ReadAccounts => {
                scheduler.handle_accounts(self.now, NOW_UNIX_SECS, &self.ledger, &self.accounts);
            }
            FallbackStep::RecordSpending(..)
            | FallbackStep::AddChallenge { .. }
            | FallbackStep::AddRollCall { .. } => {}
        }
    }

    /// One whole look at Bitcoin. Returns its steps.
    pub(super) fn look(&mut self) -> Vec<FallbackStep> {
        self.show_ledger();
        let mut steps = Vec::new();
        while let Some(step) = self.scheduler.poll_fallback_step() {
            self.answer(&step);
            steps.push(step);
        }
        steps
    }

    /// One whole look at Bitcoin. Returns the request and the budget of the challenge that it adds.
    pub(super) fn look_for_challenge(&mut self) -> Option<(RequestId, Amount)> {
        let mut added = self.look().into_iter().filter_map(|step| match step {
            FallbackStep::AddChallenge {
                request, budget, ..
            } => Some((request.id(), budget)),
            _ => None,
        });
        let first = added.next();
        assert_eq!(added.next(), None, "one look adds one challenge at most");
        first
    }

    /// One whole look at Bitcoin. Returns the request that it challenges with.
    pub(super) fn challenged(&mut self) -> Option<RequestId> {
        self.look_for_challenge().map(|(id, _)| id)
    }

    pub(super) fn mine(&mut self, blocks: u32) {
        for _ in 0..blocks {
            let block = BlockRef {
                height: self.ledger.height().next(),
                hash: BlockHash::from_byte_array(bytes_of(self.fresh_number())),
            };
            self.ledger.apply(&BlockDigest {
                block,
                time: 0,
                fees: Amount::ZERO,
                vbytes: 1_000,
                transactions: std::mem::take(&mut self.mempool),
            });
        }
    }

    /// Puts a record into the next block.
    pub(super) fn post(&mut self, record: &Record, payments: Vec<TxOut>) -> Txid {
        let mut outputs = vec![TxOut {
            value: Amount::ZERO,
            script_pubkey: Carrier::Whole.scripts(record).remove(0),
        }];
        outputs.extend(payments);
        let tx = transaction(self.fresh_number(), 1, outputs);
        let txid = tx.compute_txid();
        self.mempool.push(tx);
        txid
    }

    /// Mines a valid challenge.
    pub(super) fn mine_challenge(&mut self, request: &Request) -> Txid {
        let (record, stipends, _) = self.ledger.draft_challenge(request).unwrap();
        let txid = self.post(&record, stipends);
        self.mine(1);
        txid
    }

    /// Mines up to a challenge's verdict, which is not deep yet. `present` commit, and sign if they
    /// are enough.
    pub(super) fn mine_answers(&mut self, txid: Txid, present: &[MemberIndex]) {
        let vault = Vault::new(present.len().max(1)).unwrap();
        let mut shares = Vec::new();
        for &member in present {
            let bytes = bytes_of(self.fresh_number());
            let secret = vault.fill(|secret| {
                *secret = bytes;
                Ok(())
            });
            let challenge = self.ledger.challenge(txid).unwrap();
            let share = ChainShare::new(secret.unwrap(), challenge, &identity(member));
            let commitment = Record::commitment(txid, member, share.entry().commitment);
            self.post(&commitment, Vec::new());
            shares.push((member, share));
        }
        let sign_start = self.ledger.challenge(txid).unwrap().sign_start;
        self.mine(sign_start.since(self.ledger.height()));
        for (member, share) in shares {
            let entry = share.sign(self.ledger.challenge(txid).unwrap(), member);
            if let Ok(EntryState::Signed { partials, .. }) = entry.map(|entry| entry.state) {
                self.post(&Record::partials(txid, member, partials), Vec::new());
            }
        }
        while self.ledger.challenge(txid).unwrap().ended.is_none() {
            self.mine(1);
        }
    }

    /// Has a stranger's challenge suspend all but `present`, for good. The scheduler has not seen
    /// it yet.
    pub(super) fn suspend_all_but(&mut self, present: &[MemberIndex]) {
        let request = self.request();
        let txid = self.mine_challenge(&request);
        self.mine_answers(txid, present);
        self.mine(1);
    }

    /// Tells the scheduler that the node is down.
    pub(super) fn lose_node(&mut self) {
        let error = covenant_chain::ChainError::Unreachable("10.0.0.7".into(), "refused".into());
        self.scheduler
            .handle_sync_failed(self.now, &self.ledger, &error);
    }
}
