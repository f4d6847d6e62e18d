//! Primaries and standbys as their operator sees them: setting one up, `status`, and mistakes.

use covenant_devnet::Options;
use serde_json::{Value, json};

use crate::rig::*;

const PRIMARY: &str = "signer-1";
const STANDBY: &str = "signer-1-standby-1";
const TWO_PRIMARIES: &str = "two primaries";

fn with_standbys(options: &mut Options) {
    options.standbys = 1;
}

/// Starts the coordinator and the two signers of the first member.
fn spawn_first_member(net: &mut Net) {
    for name in ["coordinator", PRIMARY, STANDBY] {
        net.spawn(name).unwrap();
    }
}

/// Waits until a signer runs, and returns the name of its process.
async fn instance(net: &Net, name: &str) -> Value {
    until_some!({
        let instance = net.signer_status(name).await["health"]["instance"].take();
        instance.is_string().then_some(instance)
    })
}

/// Says whether the coordinator has told the signer `name` of exactly these signers.
async fn is_told_of(net: &Net, name: &str, expected: &[(&str, &Value)]) -> bool {
    let address = &net.committee().coordinators()[0].address;
    let status = net.signer_status(name).await;
    let Some(listed) = status["health"]["signers"][address].as_array() else {
        return false;
    };
    let is_listed = |(role, instance): &(&str, &Value)| {
        listed.contains(&json!({"role": role, "instance": instance}))
    };
    listed.len() == expected.len() && expected.iter().all(is_listed)
}

async fn has_problem(net: &Net, name: &str, label: &str) -> bool {
    net.signer_status(name).await["problems"][label].is_string()
}

#[tokio::test]
async fn a_standby_is_set_up_only_around_the_named_members_seed() {
    let net = Net::idle(2).await;
    let copy = |from: &str, to: &str| std::fs::copy(net.path(from), net.path(to)).unwrap();
    let init = async |flags: &str| {
        let line = format!("signer init --dir spare --name signer-1 --standby {flags}");
        net.run(&line).await
    };
    init("").await.fails(1, "copy the primary's `seed` there");
    init("--encrypt").await.fails(2, "--encrypt");
    assert!(!net.path("spare").exists());

    std::fs::create_dir(net.path("spare")).unwrap();
    copy("net/coordinator/seed", "spare/seed");
    init("").await.fails(1, "Copy the committee file there");
    copy("net/committee.toml", "spare/committee.toml");
    init("").await.fails(1, "the seed of no member");
    copy("net/signer-2/seed", "spare/seed");
    init("")
        .await
        .fails(1, "the seed of signer-2, not of signer-1");
    assert_eq!(std::fs::read_dir(net.path("spare")).unwrap().count(), 2);

    copy("net/signer-1/seed", "spare/seed");
    let forgetful = net.run("signer init --dir spare --name signer-1").await;
    forgetful.fails(1, "add --standby");
    for flags in ["--keep-key", ""] {
        let ran = init(flags).await.notes("spare/signer.toml");
        assert_eq!(ran.out, net.read_text("net/signer-1/card.toml"));
    }
    let status = net.json("signer status --config spare/signer.toml").await;
    assert_eq!(status["name"], "signer-1");
    assert_eq!(status["role"], "standby");

    let sweep = format!(
        "signer sweep --config spare/signer.toml --to {}",
        address(3)
    );
    net.run(&sweep).await.fails(1, "run this on the primary");

    // A copy of the primary's whole folder would be a second primary.
    net.run("signer init --dir net/signer-1 --name signer-1 --standby")
        .await
        .fails(1, "a primary's config");
}

#[tokio::test]
async fn each_signer_shows_its_role_and_its_siblings_and_a_restarted_primary_is_no_second_one() {
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 2, with_standbys).await;
    spawn_first_member(&mut net);
    let primary = instance(&net, PRIMARY).await;
    let standby = instance(&net, STANDBY).await;
    let both = [("primary", &primary), ("standby", &standby)];
    for (name, role) in [(PRIMARY, "primary"), (STANDBY, "standby")] {
        until!(is_told_of(&net, name, &both).await);
        until!(net.is_ready(name).await);
        assert_eq!(net.signer_status(name).await["role"], role);
        let series = format!("signer_role{{role=\"{role}\"}}");
        assert_eq!(net.metric(name, &series).await, Some(1));
    }
    let series = r#"live_signers{role="primary"}"#;
    assert_eq!(net.metric(STANDBY, series).await, Some(1));
    let text = net.status_text(STANDBY).await;
    let own_row = format!("standby {} (this one)", standby.as_str().unwrap());
    let primarys_row = format!("primary {}\n", primary.as_str().unwrap());
    assert!(
        text.contains(&own_row) && text.contains(&primarys_row),
        "{text}"
    );

    net.crash_and_restart(PRIMARY).await;
    let restarted = instance(&net, PRIMARY).await;
    assert_ne!(restarted, primary);
    until!(
        is_told_of(
            &net,
            PRIMARY,
            &[("primary", &restarted), ("standby", &standby)]
        )
        .await
    );
    assert!(!net.read_log(PRIMARY).contains(TWO_PRIMARIES));
}

#[tokio::test]
async fn two_primaries_both_say_so_and_keep_their_links_and_sign() {
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 2, with_standbys).await;
    net.set_standby(STANDBY, false).unwrap();
    spawn_first_member(&mut net);
    net.spawn("signer-2").unwrap();
    for name in [PRIMARY, STANDBY] {
        until!(has_problem(&net, name, TWO_PRIMARIES).await);
        until!(net.is_ready(name).await);
        let links = net
            .read_log(name)
            .matches("connected to the coordinator")
            .count();
        assert_eq!(links, 1);
    }
    assert!(!has_problem(&net, "signer-2", TWO_PRIMARIES).await);
    let request = net.request("a").await;
    net.package_for(&request).await;

    net.promote(PRIMARY).await.unwrap();
    until!(!has_problem(&net, PRIMARY, TWO_PRIMARIES).await);
}

#[tokio::test]
async fn a_member_with_only_a_standby_is_a_warning_on_both_ends_until_its_primary_runs() {
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 1, with_standbys).await;
    let both_ends = ["coordinator", STANDBY];
    for name in both_ends {
        net.spawn(name).unwrap();
    }
    let warns =
        async |net: &Net, name| net.status_json(name).await["problems"]["no primary"].is_string();
    for name in both_ends {
        until!(warns(&net, name).await);
        until!(net.is_ready(name).await);
    }
    net.spawn(PRIMARY).unwrap();
    for name in both_ends {
        until!(!warns(&net, name).await);
    }
}

#[tokio::test]
async fn a_coordinator_of_version_1_turns_a_standby_away_and_the_primary_keeps_its_link() {
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 2, with_standbys).await;
    let request = net.request("a").await;
    let puppet = PuppetCoordinator::start(&mut net, 2).await;
    net.spawn(STANDBY).unwrap();
    let told_why = async {
        until!(
            net.status_text(STANDBY)
                .await
                .contains("upgrade the coordinator")
        );
    };
    tokio::select! {
        link = puppet.admit() => panic!("admitted {link:?}"),
        () = told_why => {}
    }
    assert!(!net.is_ready(STANDBY).await);
    puppet.round_1(&net, &request, 1).await;
}

#[tokio::test]
async fn a_standby_that_could_not_post_is_ready_and_warns_where_a_primary_is_not_ready() {
    let bitcoin = Bitcoin::any(&["-datacarriersize=82"]).await;
    let mut net = Net::prepare(bitcoin, 2, with_standbys).await;
    let sweep = format!("sweep --to {}", address(3));
    net.run(&net.operate(PRIMARY, &sweep)).await.ok();
    net.mine(1).await;
    spawn_first_member(&mut net);
    for name in [PRIMARY, STANDBY] {
        until!(has_problem(&net, name, "Bitcoin node").await);
        until!(has_problem(&net, name, "fee reserve").await);
    }
    until!(net.is_ready(STANDBY).await);
    assert!(!net.is_ready(PRIMARY).await);
}

mod needs_no_swap {
    use std::time::Duration;

    use covenant_protocol::wire::{Introduction, Role};
    use covenant_transport::SignerLink;

    use super::*;

    /// Waits for a link on which a signer announces `role`.
    async fn admit_as(puppet: &PuppetCoordinator, role: Role) -> (SignerLink, Introduction) {
        let admitting = async {
            loop {
                let link = puppet.admit().await;
                let introduction = link.introduction().unwrap();
                if introduction.role == role {
                    return (link, introduction);
                }
            }
        };
        let admitted = tokio::time::timeout(Duration::from_secs(90), admitting).await;
        admitted.expect("a signer dials in that role")
    }

    #[tokio::test]
    #[ignore = "needs a machine without swap"]
    async fn a_standby_is_linked_as_a_primary_for_as_long_as_it_finishes_a_commitment() {
        require_no_swap();
        let mut net = Net::idle(2).await;
        let request = net.request("a").await;
        let puppet = PuppetCoordinator::start_with_all_versions(&mut net, 2).await;
        let challenge = net.challenge(&request).await;
        let committed_by = net.tip().await.plus(3u32);
        net.mine_to(challenge, &members([1, 2]), committed_by).await;

        net.set_standby(PRIMARY, true).unwrap();
        net.restart(PRIMARY).await;
        let (_link, finishing) = admit_as(&puppet, Role::Primary).await;
        let sign_end = net.ledger().await.challenge(challenge).unwrap().sign_end;
        let text = net.status_text(PRIMARY).await;
        assert!(
            text.contains(&format!("primary until block {sign_end}")),
            "{text}"
        );

        let both = members([1, 2]);
        let (_, (_link, standing_by)) = tokio::join!(
            net.mine_verdict(challenge, &both),
            admit_as(&puppet, Role::Standby)
        );
        assert_eq!(standing_by.instance, finishing.instance);
    }
}
