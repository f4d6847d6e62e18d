//! What a running signer's tasks tell each other, its probes and `status`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::time::{Duration, Instant};

use bitcoin::FeeRate;
use covenant_config::SignerConfig;
use covenant_daemon::{NodeFindings, Problems};
use covenant_protocol::wire::{Heartbeat, InstanceId, Role, Siblings};
use covenant_protocol::{Committee, Height};
use covenant_service::{ChainGauges, HistogramVec, IntCounterVec, counters, timings};
use covenant_transport::{Claims, Finding};
use tokio::sync::watch;

use crate::problem::{self, ProblemKey};
use crate::role::ActingRole;
use crate::siblings::SiblingClaims;
use crate::status::SelfReport;
use crate::{ChainHealth, Health, LiveSigner};

/// How long one turn on Bitcoin may take before the signer is taken to hang. It allows for two
/// calls to the node that time out.
const LONGEST_TURN: Duration = Duration::from_secs(150);

/// The one-time secrets that exist at present.
#[derive(Clone, Copy, Default)]
pub(crate) struct LiveSecrets {
    pub(crate) count: usize,
    /// When this process made or loaded the oldest.
    pub(crate) oldest: Option<Instant>,
}

/// The state that the signer's tasks share. It holds no secret.
pub(crate) struct SharedState {
    /// What the tasks have reported. It logs each problem's beginning and end.
    reported: Problems<ProblemKey>,
    /// The addresses of the committee's coordinators.
    pub(crate) coordinators: BTreeSet<String>,
    /// The addresses to which a link has been up at some time.
    ever_connected: watch::Sender<BTreeSet<String>>,
    /// What the coordinators say of their nodes, by address.
    claims: watch::Sender<Claims<String>>,
    /// The name under which this process introduces itself.
    pub(crate) instance: InstanceId,
    acting: watch::Sender<ActingRole>,
    /// What the coordinators say of the member's signers.
    siblings: watch::Sender<SiblingClaims>,
    chain: watch::Sender<Option<ChainHealth>>,
    is_node_examined: watch::Sender<bool>,
    is_drained: bool,
    poll_interval: Duration,
    started: Instant,
    /// The rate that an answer would have to pay, once the node has said so.
    pub(crate) market: watch::Sender<Option<FeeRate>>,
    pub(crate) chain_gauges: watch::Sender<ChainGauges>,
    pub(crate) off_chain_secrets: watch::Sender<LiveSecrets>,
    pub(crate) on_chain_secrets: watch::Sender<LiveSecrets>,
    pub(crate) refusals: IntCounterVec,
    pub(crate) releases: IntCounterVec,
    pub(crate) rounds: HistogramVec,
}

impl SharedState {
    pub(crate) fn new(committee: &Committee, config: &SignerConfig, instance: InstanceId) -> Self {
        let coordinators = committee.coordinators().iter();
        Self {
            reported: Problems::default(),
            coordinators: coordinators.map(|entry| entry.address.clone()).collect(),
            ever_connected: watch::Sender::default(),
            claims: watch::Sender::default(),
            instance,
            acting: watch::Sender::new(ActingRole::configured(config)),
            siblings: watch::Sender::new(SiblingClaims::new(instance)),
            chain: watch::Sender::default(),
            is_node_examined: watch::Sender::default(),
            is_drained: config.drain,
            poll_interval: config.bitcoin.poll_interval,
            started: Instant::now(),
            market: watch::Sender::default(),
            chain_gauges: watch::Sender::new(ChainGauges {
                synced_at: Some(Instant::now()),
                ..ChainGauges::default()
            }),
            off_chain_secrets: watch::Sender::default(),
            on_chain_secrets: watch::Sender::default(),
            refusals: counters("refusals_total", "Refusals, by tag.", "tag"),
            releases: counters(
                "releases_total",
                "Releases of attempts, by whether they erased a secret.",
                "outcome",
            ),
            rounds: timings(
                "round_seconds",
                "From a query's arrival at the signer to its durable answer.",
                &["round"],
            ),
        }
    }

    /// Sets or ends a problem.
    pub(crate) fn report(&self, key: ProblemKey, problem: Option<impl Display>) {
        self.reported.set(key, problem);
    }

    /// The role in which the signer acts at present.
    pub(crate) fn acting(&self) -> ActingRole {
        *self.acting.borrow()
    }

    /// Sets the role in which the signer acts. The links follow it.
    pub(crate) fn act_as(&self, role: ActingRole) {
        self.acting
            .send_if_modified(|acting| std::mem::replace(acting, role) != role);
    }

    /// Waits until the signer acts in another role than `role`.
    pub(crate) async fn leaves_role(&self, role: Role) {
        let mut changes = self.acting.subscribe();
        _ = changes.wait_for(|acting| acting.role() != role).await;
    }

    /// Takes the list of the member's signers from the coordinator at `address`.
    pub(crate) fn hear_of_siblings(&self, address: &str, siblings: Siblings) {
        let now = self.started.elapsed();
        self.siblings
            .send_modify(|claims| claims.handle_siblings(now, address, siblings));
    }

    /// Forgets that list, since the link has ended.
    pub(crate) fn forget_siblings(&self, address: &str) {
        self.siblings
            .send_modify(|claims| claims.handle_disconnected(address));
    }

    /// Whether a coordinator lists another signer of the member as a live primary. It is `None` if
    /// no coordinator has said lately.
    pub(crate) fn has_live_primary(&self) -> Option<bool> {
        self.siblings
            .borrow()
            .lists_other_primary(self.started.elapsed())
    }

    /// The address of a coordinator that has for some time listed another primary.
    pub(crate) fn witness_of_other_primary(&self) -> Option<String> {
        let claims = self.siblings.borrow();
        let witness = claims.witness_of_other_primary(self.started.elapsed());
        witness.map(str::to_owned)
    }

    /// Whether this signer is a standby, and the coordinators have for some time listed no primary.
    pub(crate) fn lacks_primary(&self) -> bool {
        let claims = self.siblings.borrow();
        self.acting() == ActingRole::Standby
            && claims.has_lacked_other_primary(self.started.elapsed())
    }

    /// The member's live signers, as each coordinator lists them.
    fn live_signers(&self) -> BTreeMap<String, Vec<LiveSigner>> {
        let claims = self.siblings.borrow();
        let mut by_coordinator = BTreeMap::new();
        for (address, Siblings(signers)) in claims.lists(self.started.elapsed()) {
            let signers = signers
                .iter()
                .map(|&(role, instance)| LiveSigner { role, instance });
            by_coordinator.insert(address.to_owned(), signers.collect());
        }
        by_coordinator
    }

    /// Records that the link to the coordinator at `address` is up.
    pub(crate) fn report_connected(&self, address: &str) {
        tracing::info!("connected to the coordinator at {address}");
        let key = ProblemKey::Coordinator(address.to_owned());
        self.reported.clear_quietly(key);
        self.ever_connected.send_modify(|addresses| {
            addresses.insert(address.to_owned());
        });
    }

    /// Records what an examination of the signer's node has found.
    pub(crate) fn report_node(&self, findings: NodeFindings) {
        self.report(ProblemKey::Node, findings.unfit);
        self.report(ProblemKey::BehindNodesPeers, findings.behind_peers);
        self.is_node_examined.send_replace(true);
    }

    /// Records what the signer's node shows, or that it shows nothing usable.
    pub(crate) fn set_chain_health(&self, chain: Option<ChainHealth>) {
        self.chain.send_replace(chain);
    }

    /// The height of the signer's node, unless there is none, or it is down or behind.
    pub(crate) fn tip(&self) -> Option<Height> {
        Some(self.chain.borrow().as_ref()?.height)
    }

    /// What the signer tells its coordinators of itself.
    pub(crate) fn heartbeat(&self) -> Heartbeat {
        let log_problem = self.reported.get(&ProblemKey::Log);
        let database_problem = self.reported.get(&ProblemKey::Database);
        Heartbeat {
            height: self.tip(),
            refuses_attempts: self.is_drained || log_problem.or(database_problem).is_some(),
        }
    }

    /// Takes a heartbeat of the coordinator at `address`.
    pub(crate) fn hear(&self, address: &str, heartbeat: Heartbeat) {
        let now = self.started.elapsed();
        let ours = self.tip();
        self.claims.send_modify(|claims| {
            claims.handle_heartbeat(now, ours, address.to_owned(), heartbeat);
        });
    }

    /// A coordinator that has for some time claimed a longer chain, and by how many blocks.
    pub(crate) fn coordinator_ahead(&self) -> Option<(String, u32)> {
        let claims = self.claims.borrow();
        let mut findings = claims.findings(self.started.elapsed());
        findings.find_map(|(address, finding)| match finding {
            Finding::Ahead(blocks) => Some((address.clone(), blocks)),
            Finding::Behind(_) | Finding::NoNode => None,
        })
    }

    /// All that is wrong at present. `status`, `/readyz` and the metrics all follow from this.
    pub(crate) fn problems(&self) -> BTreeMap<ProblemKey, String> {
        let mut problems = self.reported.subscribe().borrow().clone();
        for address in self.coordinators.difference(&self.ever_connected.borrow()) {
            let key = ProblemKey::Coordinator(address.clone());
            problems.entry(key).or_insert("connecting".to_owned());
        }
        if let Some(problem) = self.unreported_wait(&problems) {
            let key = ProblemKey::FollowingBitcoin;
            problems.entry(key).or_insert(problem.to_owned());
        }
        problems
    }

    /// What the signer waits for on Bitcoin, where the task that waits cannot say so itself.
    fn unreported_wait(&self, reported: &BTreeMap<ProblemKey, String>) -> Option<&'static str> {
        if self.tip().is_none() {
            // A signer without a node has reported that, and waits for nothing.
            let is_explained = reported.contains_key(&ProblemKey::Challenges);
            return (!is_explained).then_some("it has not read Bitcoin yet");
        }
        if !*self.is_node_examined.borrow() {
            return Some("it has not examined its Bitcoin node yet");
        }
        let since_turn = self.chain_gauges.borrow().synced_at?.elapsed();
        let hangs = since_turn > self.poll_interval + LONGEST_TURN;
        hangs.then_some("it has been held up for minutes; check its Bitcoin node and its disk")
    }

    /// What the signer answers to `status`.
    pub(crate) fn describe(&self) -> SelfReport {
        let problems = self.problems();
        let get = |key: ProblemKey| problems.get(&key).cloned();
        let links = self.coordinators.iter().map(|address| {
            let problem = get(ProblemKey::Coordinator(address.clone()));
            (address.clone(), problem)
        });
        let gravest_for_answers = problems.iter().find(|(key, _)| key.endangers_answers());
        let health = Health {
            coordinators: links.collect(),
            chain: self.chain.borrow().clone(),
            fallback_problem: gravest_for_answers.map(|(_, problem)| problem.clone()),
            log_problem: get(ProblemKey::Database).or(get(ProblemKey::Log)),
            host_problem: get(ProblemKey::Host),
            role: Some(self.acting().role()),
            primary_until_height: self.acting().finishing_until(),
            instance: Some(self.instance),
            signers: self.live_signers(),
        };
        SelfReport {
            health,
            problems: problem::by_label(&problems),
        }
    }
}
