//! The judgement of a node, on answers in the form that Bitcoin Core gives.

use bitcoin::Network;
use covenant_chain::ChainError;
use futures_util::FutureExt;
use serde_json::{Value, from_value, json};

use super::judge::judge;
use super::survey::Survey;
use super::*;

const TIP_TIME: u64 = 1_800_000_000;
const HOUR_SECS: u64 = 3_600;

/// The answers of a sound mainnet node of version 30, for a test to spoil.
struct Exam {
    network: Network,
    answers: Value,
    failures: Vec<(&'static str, ChainError)>,
    config: BitcoinConfig,
    usage: NodeUse,
    unix_secs: u64,
}

impl Exam {
    fn new() -> Self {
        let answers = json!({
            "chain": {"chain": "main", "blocks": 900, "headers": 900, "time": TIP_TIME},
            "p2p": {"version": 300_000, "networkactive": true, "connections": 1, "localrelay": true},
            "peers": [{"inbound": false, "relaytxes": true, "startingheight": 5, "synced_headers": 900}],
            "mempool": {"minrelaytxfee": 0.000001, "mempoolminfee": 0.000001, "maxdatacarriersize": 100_000},
            "sample": "missing-inputs",
        });
        Self {
            network: Network::Bitcoin,
            answers,
            failures: Vec::new(),
            config: BitcoinConfig::default(),
            usage: NodeUse::Posts,
            unix_secs: TIP_TIME,
        }
    }

    /// Sets the answer at `path`, whose parts are separated by dots.
    fn with(mut self, path: &str, value: impl Into<Value>) -> Self {
        let answer = path
            .split('.')
            .fold(&mut self.answers, |answer, key| &mut answer[key]);
        *answer = value.into();
        self
    }

    fn used_for(self, usage: NodeUse) -> Self {
        Self { usage, ..self }
    }

    fn after_secs(self, secs: u64) -> Self {
        let unix_secs = TIP_TIME + secs;
        Self { unix_secs, ..self }
    }

    fn findings(self) -> NodeFindings {
        let answer = |key: &str| self.answers[key].clone();
        let survey = Survey {
            network: self.network,
            chain: from_value(answer("chain")).unwrap(),
            p2p: from_value(answer("p2p")).unwrap(),
            peers: from_value(answer("peers")).unwrap(),
            mempool: from_value(answer("mempool")).unwrap(),
            sample_objection: from_value(answer("sample")).unwrap(),
            private_broadcasts: from_value(answer("private")).unwrap(),
            failures: self.failures,
        };
        let unix_time = Duration::from_secs(self.unix_secs);
        judge(&survey, self.usage, &self.config, unix_time)
    }

    #[track_caller]
    fn assert_well(self) {
        assert_eq!(self.findings(), NodeFindings::default());
    }

    #[track_caller]
    fn assert_unfit(self, cause: &str) -> String {
        let unfit = self.findings().unfit.expect("a flaw");
        assert!(unfit.contains(cause), "{unfit}");
        unfit
    }

    #[track_caller]
    fn assert_only_warns(self, cause: &str) {
        let findings = self.findings();
        assert_eq!(findings.unfit, None);
        assert!(findings.behind_peers.expect("a warning").contains(cause));
    }
}

fn rpc_error(code: i64, message: &str) -> ChainError {
    ChainError::Rpc {
        method: "gettxout",
        code,
        message: message.to_owned(),
    }
}

#[test]
fn a_sound_node_has_no_findings_and_neither_has_one_that_says_little() {
    Exam::new().used_for(NodeUse::Slashes).assert_well();
    Exam::new()
        .with("chain.time", ())
        .with("p2p", json!({"version": 280_000}))
        .with("peers", json!([]))
        .with("mempool", json!({"mempoolminfee": 0.00001}))
        .with("sample", ())
        .assert_well();
}

#[test]
fn every_method_that_is_not_allowed_is_named() {
    let mut exam = Exam::new();
    for method in ["gettxout", "sendrawtransaction"] {
        exam.failures.push((method, rpc_error(-32601, "")));
    }
    exam.assert_unfit("does not allow gettxout, sendrawtransaction; add");
}

#[test]
fn a_method_without_an_answer_is_named_and_the_address_is_not() {
    let mut exam = Exam::new();
    let error = ChainError::Unreachable("http://10.0.0.7/".into(), "reset".into());
    exam.failures.push(("gettxout", error));
    let unfit = exam.assert_unfit("does not answer gettxout");
    assert!(!unfit.contains("10.0.0.7"));
}

#[test]
fn a_node_cannot_put_control_characters_into_a_finding() {
    let mut exam = Exam::new().with("sample", "odd\n\x1b[2J");
    exam.failures.push(("gettxout", rpc_error(-1, "\r\x07")));
    let unfit = exam.assert_unfit("It also would relay no record: it rejects a sample as \"odd");
    assert!(!unfit.contains(char::is_control));
}

#[test]
fn a_tip_is_stale_after_three_hours_and_the_finding_does_not_tick() {
    Exam::new().after_secs(3 * HOUR_SECS).assert_well();
    let at = |secs| {
        let exam = Exam::new().used_for(NodeUse::Follows).after_secs(secs);
        exam.assert_unfit("newest block, 900, is more than 3h old")
    };
    assert_eq!(at(3 * HOUR_SECS + 1), at(90 * HOUR_SECS));
}

#[test]
fn a_tip_from_the_future_is_not_stale_and_none_is_with_the_check_off() {
    Exam::new().with("chain.time", u64::MAX).assert_well();
    let mut exam = Exam::new().after_secs(9_000 * HOUR_SECS);
    exam.config.max_tip_age = None;
    exam.assert_well();
}

#[test]
fn a_node_needs_peers_except_on_regtest() {
    for (field, value, cause) in [
        ("p2p.networkactive", json!(false), "setnetworkactive"),
        ("p2p.connections", json!(0), "has no peers"),
        ("peers", json!([{"relaytxes": false}]), "takes transactions"),
    ] {
        Exam::new().with(field, value.clone()).assert_unfit(cause);
        let mut exam = Exam::new().with(field, value);
        exam.network = Network::Regtest;
        exam.assert_well();
    }
}

#[test]
fn relay_policy_matters_only_to_a_daemon_that_posts() {
    for (field, value, cause) in [
        ("p2p.localrelay", json!(false), "blocksonly"),
        ("peers", json!([{"relaytxes": false}]), "takes transactions"),
        ("mempool.maxdatacarriersize", json!(0), "datacarrier=1"),
        ("mempool.maxdatacarriersize", json!(82), "83 or more"),
        ("mempool.minrelaytxfee", json!(0.00200001), "minrelaytxfee"),
        ("mempool.mempoolminfee", json!(0.00200001), "full mempool"),
    ] {
        Exam::new().with(field, value.clone()).assert_unfit(cause);
        let exam = Exam::new().with(field, value);
        exam.used_for(NodeUse::Follows).assert_well();
    }
}

#[test]
fn a_node_that_takes_one_piece_at_the_cap_is_fit() {
    Exam::new()
        .with("mempool.maxdatacarriersize", 83)
        .with("mempool.minrelaytxfee", 0.002)
        .with("mempool.mempoolminfee", 0.002)
        .assert_well();
}

#[test]
fn the_sample_shows_the_data_carrier_size_of_a_node_that_does_not_state_it() {
    Exam::new()
        .with("mempool.maxdatacarriersize", ())
        .with("sample", "scriptpubkey")
        .assert_unfit("datacarriersize");
}

#[test]
fn private_broadcast_shows_in_an_answer_after_version_31_and_in_a_queue_before() {
    let exam = |version: u32, queue: Value| {
        Exam::new()
            .with("p2p.version", version)
            .with("private.transactions", queue)
    };
    exam(310_100, json!([])).assert_well();
    exam(310_100, json!([{}])).assert_unfit("privatebroadcast");
    exam(320_000, json!([])).assert_unfit("privatebroadcast");
    Exam::new().with("p2p.version", 320_000).assert_well();
}

#[test]
fn a_node_that_is_replaced_by_an_old_one_is_unfit() {
    let exam = Exam::new().with("p2p.version", 270_200);
    exam.assert_unfit("is version 27");
}

#[test]
fn headers_beyond_the_blocks_in_transit_are_a_warning() {
    Exam::new().with("chain.headers", 902).assert_well();
    Exam::new()
        .with("chain.headers", 903)
        .assert_only_warns("headers");
}

#[test]
fn a_claim_counts_when_most_peers_make_it_and_strangers_cannot_outvote_chosen_peers() {
    let peer = |inbound: bool, height: i64| json!({"inbound": inbound, "startingheight": height});
    let exam = |peers: &[Value]| Exam::new().with("peers", peers);
    exam(&[peer(false, 903), peer(false, 903), peer(false, -1)]).assert_only_warns("peers claim");
    exam(&[peer(true, 903)]).assert_only_warns("peers claim");
    exam(&[peer(false, 9_999), peer(false, 900)]).assert_well();
    exam(&[peer(true, 9_999), peer(true, 9_999), peer(false, 900)]).assert_well();
}

#[test]
fn every_poster_needs_to_test_its_transactions() {
    // Even one that posts only pieces asks whether the node would take a new chain of them.
    let needed = NodeUse::Posts.needed_methods();
    assert!(needed.contains(&"testmempoolaccept"));
}

#[test]
fn a_node_is_examined_every_30_seconds_and_within_5_while_something_is_wrong() {
    for (poll_ms, well_ms, wrong_ms) in [
        (2_000, 30_000, 4_000),
        (300_000, 30_000, 5_000),
        (50, 750, 200),
    ] {
        let poll_interval = Duration::from_millis(poll_ms);
        assert_eq!(pause(poll_interval, true).as_millis(), well_ms);
        assert_eq!(pause(poll_interval, false).as_millis(), wrong_ms);
    }
}

#[tokio::test]
async fn an_outage_that_another_task_meets_ends_the_pause_between_examinations() {
    // Without its cookie the node counts as stopped, and no call is sent.
    let folder = tempfile::tempdir().unwrap();
    let cookie = folder.path().join("cookie");
    let node = Node::new("127.0.0.1:1", Some(&cookie), Network::Regtest).unwrap();
    let mut pause = std::pin::pin!(next_outage(&node, Duration::from_millis(1)));
    assert_eq!(pause.as_mut().now_or_never(), None);

    let of_another_task = node.clone();
    of_another_task.info().await.unwrap_err();
    let ended = tokio::time::timeout(Duration::from_secs(90), pause).await;
    assert!(ended.is_ok());
}
