//! What a member's signers do on Bitcoin: roll calls, a standby's alarm, a hand-over, and two
//! primaries.

use bitcoin::Txid;
use covenant_config::SignerConfig;
use covenant_protocol::Height;
use serde_json::json;

use crate::rig::*;

const PRIMARY: &str = "signer-1";

async fn problem(net: &Net, name: &str, label: &str) -> Option<String> {
    let status = net.status_json(name).await;
    status["problems"][label].as_str().map(str::to_owned)
}

/// Waits until the signer `name` lists so many live signers of its member.
async fn wait_for_siblings(net: &Net, name: &str, count: usize) {
    until!({
        let lists = net.status_json(name).await["health"]["signers"].take();
        let mut lists = lists.as_object().into_iter().flatten();
        lists.any(|(_, signers)| signers.as_array().unwrap().len() == count)
    });
}

async fn wait_for_mempool(net: &Net, count: usize) -> Vec<Txid> {
    until_some!(Some(net.mempool().await).filter(|mempool| mempool.len() == count))
}

async fn mine_only(net: &Net, txids: &[Txid]) {
    net.rpc("generateblock", json!([address(9), txids])).await;
}

async fn roll_call_end(net: &mut Net, roll_call: Txid) -> Height {
    net.ledger().await.roll_call(roll_call).unwrap().end
}

async fn is_suspended(net: &mut Net) -> bool {
    let [member] = members([1]);
    net.ledger().await.suspension(member).is_some()
}

/// Gives the first member a standby that shares the primary's `runtime_dir`, as two signers on one
/// machine do by default.
async fn add_standby(net: &mut Net) -> String {
    let [member] = members([1]);
    let standby = net.add_standby(member).await.unwrap();
    let primary = SignerConfig::read(&net.process(PRIMARY).config).unwrap();
    let path = &net.process(&standby).config;
    let mut config = SignerConfig::read(path).unwrap();
    if config.runtime_dir != primary.runtime_dir {
        config.runtime_dir = primary.runtime_dir;
        std::fs::write(path, config.render()).unwrap();
        net.restart(&standby).await;
    }
    standby
}

#[tokio::test]
async fn a_roll_call_is_answered_once_across_a_crash_and_again_when_a_reorg_puts_the_answer_first()
{
    let mut net = Net::running(2).await;
    let reserve_sat = net.reserve_sat(PRIMARY).await;
    let roll_call = net.roll_call(&members([1])).await;
    let called_at = net.tip().await;
    let first_end = roll_call_end(&mut net, roll_call).await;
    let answer = wait_for_mempool(&net, 1).await;
    net.crash_and_restart(PRIMARY).await;
    net.signer_at_tip(PRIMARY).await;
    assert_eq!(net.mempool().await, answer);

    // The signer is down during the reorg, so that it replaces no transaction halfway.
    net.kill(PRIMARY).await.unwrap();
    net.undo_from(called_at).await;
    mine_only(&net, &answer).await;
    mine_only(&net, &[roll_call]).await;
    assert_eq!(roll_call_end(&mut net, roll_call).await, first_end.next());
    net.spawn(PRIMARY).unwrap();
    assert_ne!(wait_for_mempool(&net, 1).await, answer);
    until!(net.metric(PRIMARY, "deadline_blocks").await == Some(6));

    net.mine_roll_call_verdict(roll_call, &members([1])).await;
    assert!(!is_suspended(&mut net).await);
    assert!(net.reserve_sat(PRIMARY).await > reserve_sat);
    until!(net.status_json(PRIMARY).await["problems"] == json!({}));
}

#[tokio::test]
async fn a_standby_names_its_deadline_only_once_the_primary_is_gone_and_is_promoted_in_time() {
    let mut net = Net::running(2).await;
    let standby = add_standby(&mut net).await;
    wait_for_siblings(&net, &standby, 2).await;
    let answered = net.roll_call(&members([1])).await;
    wait_for_mempool(&net, 1).await;
    net.signer_at_tip(&standby).await;
    assert_eq!(problem(&net, &standby, "promotion").await, None);
    net.mine_roll_call_verdict(answered, &members([1])).await;

    net.stop(PRIMARY).await.unwrap();
    let roll_call = net.roll_call(&members([1])).await;
    let end = roll_call_end(&mut net, roll_call).await;
    let alarm = until_some!(problem(&net, &standby, "promotion").await);
    let deadline = format!("before block {end} (in about 1 hour)");
    assert!(alarm.contains(&deadline), "{alarm}");
    assert!(!net.is_ready(&standby).await);

    net.mine_empty(5).await;
    net.signer_at_tip(&standby).await;
    assert_eq!(net.mempool().await, []);
    net.promote(&standby).await.unwrap();
    net.mine_roll_call_verdict(roll_call, &members([1])).await;
    assert!(!is_suspended(&mut net).await);
}

#[tokio::test]
async fn a_demoted_signer_raises_no_stored_answer_and_rejoins_only_as_a_primary() {
    let mut net = Net::running(2).await;
    net.roll_call(&members([1])).await;
    let answer = wait_for_mempool(&net, 1).await;
    net.set_standby(PRIMARY, true).unwrap();
    net.restart(PRIMARY).await;
    // A primary would bid its cap at the first stop, and rejoin at the second.
    for blocks in [5, 11] {
        net.mine_empty(blocks).await;
        net.signer_at_tip(PRIMARY).await;
        assert_eq!(net.mempool().await, answer);
    }
    let suspension = problem(&net, PRIMARY, "roster").await.unwrap();
    assert!(suspension.contains("suspended by roll call"));
    assert!(suspension.contains("only a primary can rejoin"));
    let rejoin = net.operate(PRIMARY, "rejoin");
    net.run(&rejoin).await.fails(1, "is a standby");

    // The config alone does not make the running signer a primary.
    net.set_standby(PRIMARY, false).unwrap();
    net.run(&rejoin).await.fails(1, "is a standby");
    net.restart(PRIMARY).await;
    wait_for_mempool(&net, 2).await;
    net.mine(1).await;
    assert!(!is_suspended(&mut net).await);
}

#[tokio::test]
async fn two_primaries_on_one_machine_sign_once_and_pay_at_most_twice() {
    let mut net = Net::running(2).await;
    let twin = add_standby(&mut net).await;
    net.set_standby(&twin, false).unwrap();
    net.restart(&twin).await;
    let reserve_sat = net.reserve_sat(PRIMARY).await;
    let request = net.request("a").await;
    let challenge = net.challenge(&request).await;
    net.mine(1).await;
    for name in [PRIMARY, &twin] {
        until!(net.status_json(name).await["attempts"]["open"] == 1);
    }
    net.mine_verdict(challenge, &members([1, 2])).await;
    assert_eq!(net.verdicts(challenge).await, ["signed", "signed"]);

    let mut signed = 0;
    for name in [PRIMARY, &twin] {
        net.signer_at_tip(name).await;
        let attempts = net.status_json(name).await["attempts"].take();
        assert_eq!(attempts["open"], 0);
        signed += attempts["signed"].as_u64().unwrap();
    }
    assert_eq!(signed, 1);
    let stipend = net.ledger().await.challenge(challenge).unwrap().stipend;
    assert!(net.reserve_sat(PRIMARY).await + stipend.to_sat() >= reserve_sat);
}

mod needs_no_swap {
    use super::*;

    #[tokio::test]
    #[ignore = "needs a machine without swap"]
    async fn a_primary_that_hands_over_finishes_its_commitment_and_then_stands_by() {
        require_no_swap();
        let mut net = Net::running(2).await;
        let standby = add_standby(&mut net).await;
        let request = net.request("a").await;
        let challenge = net.challenge(&request).await;
        let committed_by = net.tip().await.plus(3u32);
        net.mine_to(challenge, &members([1, 2]), committed_by).await;
        let sign_end = net.ledger().await.challenge(challenge).unwrap().sign_end;

        net.stop(PRIMARY).await.unwrap();
        let alarm = until_some!(problem(&net, &standby, "primary's commitment").await);
        assert!(alarm.contains("promoting this standby cannot help"));
        assert!(alarm.contains(&format!("before block {sign_end}")));
        net.promote(&standby).await.unwrap();
        let failure = until_some!(problem(&net, &standby, "answering challenges").await);
        assert!(failure.contains("only the signer that made it can sign"));

        // The secret follows its log to a new place.
        let path = &net.process(PRIMARY).config;
        let mut config = SignerConfig::read(path).unwrap();
        let moved = net.path("moved.sqlite");
        std::fs::rename(&config.database, &moved).unwrap();
        config.database = moved;
        std::fs::write(path, config.render()).unwrap();

        net.spawn(PRIMARY).unwrap();
        let health = async |net: &Net| net.status_json(PRIMARY).await["health"].take();
        until!(health(&net).await["primary_until_height"] == json!(sign_end));
        assert_eq!(health(&net).await["role"], "primary");
        until!(
            problem(&net, &standby, "answering challenges")
                .await
                .is_none()
        );

        net.mine_verdict(challenge, &members([1, 2])).await;
        assert_eq!(net.verdicts(challenge).await, ["signed", "signed"]);
        until!(health(&net).await["role"] == "standby");
    }
}
