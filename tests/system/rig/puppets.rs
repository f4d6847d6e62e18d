//! Coordinators and members that run inside the test and do what it says. They have the real ones'
//! keys.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::Txid;
use covenant_protocol::fallback::{ChainShare, Record};
use covenant_protocol::rounds::{Coordination, EntryState, Moment, Outcome, Signer};
use covenant_protocol::wire::{Answer, Commit, Query};
use covenant_protocol::{
    AttemptId, BlockRef, Committee, MemberIndex, Package, Partials, Request, Tag,
};
use covenant_secret::Vault;
use covenant_transport::{
    CoordinatorLink, Exchange, LinkError, Listener, NodeKey, SignerLink, dial,
};
use tokio::task::JoinHandle;

use super::Net;

/// A puppet's clock stands still, so its secrets never expire.
const MOMENT: Moment = Moment {
    now: Duration::ZERO,
    tip: None,
};

/// Fills a one-time secret with random bytes.
fn entropy(secret: &mut [u8; 32]) -> std::io::Result<()> {
    *secret = covenant_devnet::new_key().1;
    Ok(())
}

/// Returns the query of round 1 for an attempt in which every member is to sign.
pub(crate) fn commit_query(attempt: AttemptId, request: &Request) -> Query {
    Query::Commit(Box::new(Commit {
        attempt,
        as_of: None,
        request: request.clone(),
    }))
}

/// Asserts that an answer is a refusal, and returns its tag.
#[track_caller]
pub(crate) fn refusal_tag(answer: Answer) -> Tag {
    match answer {
        Answer::Refused(refusal) => refusal.tag,
        other => panic!("expected a refusal: {other:?}"),
    }
}

/// Takes the coordinator's place, in front of real signers.
pub(crate) struct PuppetCoordinator {
    listener: Listener,
    /// The link to each signer, in the members' order.
    pub(crate) links: Vec<SignerLink>,
}

impl PuppetCoordinator {
    /// Starts the first `count` signers, and accepts their connections. It speaks wire version 1,
    /// as a coordinator of the first release does.
    pub(crate) async fn start(net: &mut Net, count: usize) -> Self {
        Self::start_with(Listener::bind, net, count).await
    }

    /// [`Self::start`] for a coordinator that also speaks wire version 2.
    pub(crate) async fn start_with_all_versions(net: &mut Net, count: usize) -> Self {
        Self::start_with(Listener::bind_all_versions, net, count).await
    }

    async fn start_with(
        bind: fn(SocketAddr, &NodeKey, Arc<Committee>) -> Result<Listener, LinkError>,
        net: &mut Net,
        count: usize,
    ) -> Self {
        let address = net.committee().coordinators()[0].address.parse().unwrap();
        let key = NodeKey::new(&net.seed("coordinator"));
        let mut puppet = Self {
            listener: bind(address, &key, Arc::clone(net.committee())).unwrap(),
            links: Vec::new(),
        };
        for number in 1..=count {
            net.spawn(&format!("signer-{number}")).unwrap();
            let link = puppet.admit().await;
            puppet.links.push(link);
        }
        puppet
    }

    /// Waits for the next signer that completes a handshake.
    pub(crate) async fn admit(&self) -> SignerLink {
        loop {
            if let Ok(link) = self.listener.accept().await.unwrap().admit().await {
                return link;
            }
        }
    }

    pub(crate) async fn ask(&self, signer: usize, query: &Query) -> Answer {
        self.links[signer].ask(&query.encode()).await.unwrap()
    }

    /// Runs round 1 honestly. Returns its query, the first signer's answer, and the unsent query of
    /// round 2.
    pub(crate) async fn round_1(
        &self,
        net: &Net,
        request: &Request,
        id: u8,
    ) -> (Query, Answer, Query) {
        let roster: Vec<_> = self.links.iter().map(SignerLink::member).collect();
        let mut coordination = Coordination::new(
            Arc::clone(net.committee()),
            request.clone(),
            AttemptId([id; 16]),
            None,
            &roster,
        );
        let commit = coordination.poll_query().unwrap();
        let mut answers = Vec::new();
        for (signer, &member) in roster.iter().enumerate() {
            let answer = self.ask(signer, &commit).await;
            coordination.handle_answer(member, answer.clone());
            answers.push(answer);
        }
        let sign = coordination.poll_query().unwrap();
        (commit, answers.remove(0), sign)
    }
}

/// Takes a signer's place, in front of the real coordinator. It speaks wire version 1.
pub(crate) struct PuppetSigner {
    machine: Signer,
    link: CoordinatorLink,
}

impl PuppetSigner {
    pub(crate) async fn connect(net: &Net, name: &str) -> Self {
        let committee = net.committee();
        let key = NodeKey::new(&net.seed(name));
        let link = dial(&committee.coordinators()[0], &key, committee.id())
            .await
            .unwrap();
        Self {
            machine: net.signer_machine(name),
            link,
        }
    }

    /// Waits for a query. Returns its stream and the honest answer, which is not sent yet.
    pub(crate) async fn next(&mut self) -> (Exchange, Answer) {
        let mut exchange = self.link.accept().await.unwrap();
        let query = exchange.query().await.unwrap();
        let step = self.machine.handle_query(query, None, MOMENT, entropy);
        (exchange, step.answer)
    }

    /// Answers every query from now on. `tamper` may change each answer first.
    pub(crate) fn serve(mut self, tamper: fn(&mut Answer)) -> JoinHandle<()> {
        tokio::spawn(async move {
            loop {
                let (exchange, mut answer) = self.next().await;
                tamper(&mut answer);
                // The coordinator may have given up on the attempt.
                _ = exchange.answer(&answer).await;
            }
        })
    }
}

impl Net {
    /// Returns a signer's state machine with the identity of the member `name`.
    fn signer_machine(&self, name: &str) -> Signer {
        let identity = Arc::new(self.seed(name).identity());
        Signer::new(
            Arc::clone(self.committee()),
            identity,
            64,
            Duration::from_secs(600),
        )
        .unwrap()
    }

    /// Signs a request inside the test, as the members `roster` could without anyone else.
    ///
    /// The one-time secret of member `signer-N` is 32 times the byte N, so the test can keep it.
    pub(crate) fn sign_as(
        &self,
        roster: &[MemberIndex],
        request: &Request,
        as_of: Option<BlockRef>,
    ) -> Package {
        let committee = Arc::clone(self.committee());
        let mut coordination = Coordination::new(
            committee,
            request.clone(),
            AttemptId([9; 16]),
            as_of,
            roster,
        );
        let mut signers: Vec<_> = roster
            .iter()
            .map(|&member| self.signer_machine(self.committee().member(member).name.as_str()))
            .collect();
        while let Some(query) = coordination.poll_query() {
            for (&member, signer) in roster.iter().zip(&mut signers) {
                let known_secret = |secret: &mut [u8; 32]| {
                    secret.fill(u8::try_from(member.0 + 1).unwrap());
                    Ok(())
                };
                let step = signer.handle_query(query.clone(), None, MOMENT, known_secret);
                coordination.handle_answer(member, step.answer);
            }
        }
        let Some(Outcome::Signed(package)) = coordination.poll_outcome() else {
            panic!("the members did not sign");
        };
        *package
    }

    /// Posts a commitment on Bitcoin for a member whose signer does not run.
    pub(crate) async fn commit_as(&mut self, member: MemberIndex, challenge: Txid) -> ChainShare {
        let name = self.committee().member(member).name.as_str();
        let identity = self.seed(name).identity();
        let secret = Vault::new(1).unwrap().fill(entropy).unwrap();
        let ledger = self.ledger().await;
        let share = ChainShare::new(secret, ledger.challenge(challenge).unwrap(), &identity);
        let record = Record::commitment(challenge, member, share.entry().commitment);
        self.post(&record, vec![]).await;
        share
    }

    /// Signs with the share from [`Net::commit_as`]. The partial signatures are not posted.
    pub(crate) async fn partials_of(
        &mut self,
        member: MemberIndex,
        challenge: Txid,
        share: ChainShare,
    ) -> Partials {
        let ledger = self.ledger().await;
        let entry = share
            .sign(ledger.challenge(challenge).unwrap(), member)
            .unwrap();
        match entry.state {
            EntryState::Signed { partials, .. } => partials,
            other => panic!("the share did not sign: {other:?}"),
        }
    }

    /// Posts partial signatures on Bitcoin in the name of `member`.
    pub(crate) async fn post_partials(
        &mut self,
        member: MemberIndex,
        challenge: Txid,
        partials: Partials,
    ) {
        self.post(&Record::partials(challenge, member, partials), vec![])
            .await;
    }
}
