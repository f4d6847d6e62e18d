//! What a coordinator says of each member's signers, and whom it suspects.

use covenant_protocol::MemberIndex;

use super::*;

async fn signers_of_first_member(net: &Net) -> Vec<Value> {
    let status = net.status_json(COORDINATOR).await;
    status["records"][0]["signers"].as_array().unwrap().clone()
}

#[tokio::test]
async fn status_lists_a_members_signers_and_no_route_shows_their_addresses() {
    let mut net = Net::running(1).await;
    net.add_standby(MemberIndex(0)).await.unwrap();
    until!(signers_of_first_member(&net).await.len() == 2);
    let signers = signers_of_first_member(&net).await;
    assert_ne!(signers[0]["instance"], signers[1]["instance"]);

    let text = net.status_text(COORDINATOR).await;
    assert!(text.contains("signer-1: failed 0 of 0 attempts"), "{text}");
    let mut public = net.metrics_page(COORDINATOR).await;
    for route in ["v1/committee", "readyz"] {
        public += &get(&format!("{}/{route}", net.url(COORDINATOR))).await.1;
    }
    for (signer, role) in signers.iter().zip(["primary", "standby"]) {
        let address = signer["address"].as_str().unwrap();
        let instance = signer["instance"].as_str().unwrap();
        let line = format!("{role} at {address}, wire version 2, instance {instance}");
        assert!(text.contains(&line), "{text}");
        assert!(!public.contains(address), "{public}");
    }
    for series in ["member_primaries", "member_standbys"] {
        let series = format!("{series}{{member=\"signer-1\"}}");
        assert_eq!(net.metric(COORDINATOR, &series).await, Some(1));
    }
}

#[tokio::test]
async fn two_primaries_and_a_fourth_signer_are_problems_that_stop_no_request() {
    let mut net = Net::running(1).await;
    let second = net.add_standby(MemberIndex(0)).await.unwrap();
    net.add_standby(MemberIndex(0)).await.unwrap();
    net.set_standby(&second, false).unwrap();
    net.restart(&second).await;
    wait_for_problem(&net, COORDINATOR, "two primaries", "signer-1").await;

    let _fourth = PuppetSigner::connect(&net, SIGNER).await;
    wait_for_problem(&net, COORDINATOR, "too many signers", "signer-1").await;
    assert_eq!(signers_of_first_member(&net).await.len(), 3);
    let request = net.request("a").await;
    net.package_for(&request).await;
    assert!(net.is_ready(COORDINATOR).await);

    net.kill(&second).await.unwrap();
    wait_for_recovery(&net, COORDINATOR, "two primaries").await;
}

#[tokio::test]
async fn a_member_that_refuses_off_chain_and_answers_a_challenge_is_suspected() {
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 2, Net::eager).await;
    configure_signer(&net, |config| config.min_free_disk_mb = 1 << 40);
    net.start().await.unwrap();
    let request = net.request("a").await;
    net.submit_pending(&request).await;
    let txid = net.mine_challenge().await;
    net.mine_to_commit_end(txid, &members([1, 2])).await;

    let records = until_some!({
        let records = net.status_json(COORDINATOR).await["records"].take();
        (records[0]["suspected"] == "stalling").then_some(records)
    });
    assert_eq!(records[0]["failures"], records[0]["attempts"]);
    assert_eq!(records[1]["suspected"], json!(null));
    let text = net.status_text(COORDINATOR).await;
    assert!(
        text.contains("signer-1 made attempts fail while it answered on Bitcoin"),
        "{text}"
    );
    for (member, is_suspected) in [("signer-1", 1), ("signer-2", 0)] {
        let series = format!("member_suspected{{member=\"{member}\"}}");
        assert_eq!(net.metric(COORDINATOR, &series).await, Some(is_suspected));
    }
}
