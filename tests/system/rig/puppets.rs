//! A coordinator and a member that do what a test says, with the real ones' keys.

use std::sync::Arc;
use std::time::Duration;

use bitcoin::Txid;
use covenant_protocol::fallback::{ChainShare, Record};
use covenant_protocol::rounds::{Coordination, EntryState, Moment, Signer};
use covenant_protocol::wire::{Answer, Query};
use covenant_protocol::{AttemptId, MemberIndex, Partials, Request};
use covenant_transport::{CoordinatorLink, Exchange, Listener, NodeKey, SignerLink, dial};

use super::Net;

pub(crate) fn entropy(seed: &mut [u8; 32]) -> std::io::Result<()> {
    *seed = covenant_devnet::new_key().1;
    Ok(())
}

pub(crate) struct PuppetCoordinator {
    listener: Listener,
    pub(crate) links: Vec<SignerLink>,
}

impl PuppetCoordinator {
    /// Starts the first `count` signers, and takes their calls.
    pub(crate) async fn start(net: &mut Net, count: usize) -> Self {
        let address = net.committee().coordinators()[0].address.parse().unwrap();
        let listener = Listener::bind(
            address,
            &NodeKey::new(&net.seed("coordinator")),
            Arc::clone(net.committee()),
        )
        .unwrap();
        let mut puppet = Self {
            listener,
            links: Vec::new(),
        };
        for number in 1..=count {
            net.spawn(&format!("signer-{number}")).unwrap();
            let link = puppet.admit().await;
            puppet.links.push(link);
        }
        puppet
    }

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

    /// Runs round 1 honestly. Returns its query, the first signer's answer, and round 2 unsent.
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
        let query = coordination.poll_query().unwrap();
        let mut answers = Vec::new();
        for (signer, &member) in roster.iter().enumerate() {
            answers.push(self.ask(signer, &query).await);
            coordination.handle_answer(member, answers[signer].clone());
        }
        (query, answers.remove(0), coordination.poll_query().unwrap())
    }
}

pub(crate) struct PuppetSigner {
    machine: Signer,
    link: CoordinatorLink,
}

impl PuppetSigner {
    pub(crate) async fn connect(net: &Net, name: &str) -> Self {
        let seed = net.seed(name);
        let committee = net.committee();
        let link = dial(
            &committee.coordinators()[0],
            &NodeKey::new(&seed),
            committee.id(),
        )
        .await
        .unwrap();
        Self {
            machine: Signer::new(
                Arc::clone(committee),
                Arc::new(seed.identity()),
                64,
                Duration::from_secs(600),
            )
            .unwrap(),
            link,
        }
    }

    /// The next query's stream, and the honest answer, unsent.
    pub(crate) async fn next(&mut self) -> (Exchange, Answer) {
        let mut exchange = self.link.accept().await.unwrap();
        let moment = Moment {
            now: Duration::ZERO,
            tip: None,
        };
        let answer = self
            .machine
            .handle_query(exchange.query().await.unwrap(), None, moment, entropy)
            .answer;
        (exchange, answer)
    }

    /// Answers every query, after `tamper` has had its way.
    pub(crate) fn serve(mut self, tamper: fn(&mut Answer)) -> tokio::task::JoinHandle<()> {
        tokio::spawn(async move {
            loop {
                let (exchange, mut answer) = self.next().await;
                tamper(&mut answer);
                _ = exchange.answer(&answer).await;
            }
        })
    }
}

impl Net {
    /// Posts a commitment for a member whose signer does not run.
    pub(crate) async fn commit_as(&mut self, member: MemberIndex, challenge: Txid) -> ChainShare {
        let identity = self
            .seed(self.committee().member(member).name.as_str())
            .identity();
        let seed = covenant_secret::Vault::new(1)
            .unwrap()
            .fill(entropy)
            .unwrap();
        let share = ChainShare::new(
            seed,
            self.ledger().await.challenge(challenge).unwrap(),
            &identity,
        );
        self.post(
            &Record::commitment(challenge, member, share.entry().commitment),
            vec![],
        )
        .await;
        share
    }

    pub(crate) async fn partials_of(
        &mut self,
        member: MemberIndex,
        challenge: Txid,
        share: ChainShare,
    ) -> Partials {
        match share
            .sign(self.ledger().await.challenge(challenge).unwrap(), member)
            .unwrap()
            .state
        {
            EntryState::Signed { partials, .. } => partials,
            other => panic!("{other:?}"),
        }
    }

    pub(crate) async fn mine_to_sign_window(&mut self, challenge: Txid, members: &[MemberIndex]) {
        self.director
            .mine_until(challenge, members, |challenge, ledger| {
                ledger.height() >= challenge.sign_start
            })
            .await
            .unwrap();
    }
}
