//! What `covenant audit` and its pages say of roll calls and of offences that expire.
//!
//! No signer runs. The tests post the members' records, and so choose who is absent.

use bitcoin::Txid;
use covenant_devnet::{CommitteeFormat, Options};
use covenant_protocol::MemberIndex;
use covenant_protocol::fallback::{Record, RollCallRules};
use serde_json::json;
use tokio::process::Child;

use crate::rig::*;

const MEMORY_BLOCKS: u32 = 100;

fn short_memory(options: &mut Options) {
    let mut rules = RollCallRules::for_rules(&options.fallback);
    rules.offence_memory_blocks = MEMORY_BLOCKS;
    options.roll_call_rules = Some(rules);
}

/// Sends a member's answer to a roll call, and mines nothing.
async fn answer(net: &mut Net, call: Txid, member: MemberIndex) -> Txid {
    let name = net.committee().member(member).name.to_string();
    let identity = net.seed(&name).identity();
    let record = Record::roll_call_answer(net.committee().id(), call, member, &identity);
    net.post(&record, Vec::new()).await
}

/// Starts `audit --serve`, and returns it with its URL.
async fn serve(net: &Net) -> (Child, String) {
    let mut auditor = net.command("audit --serve 127.0.0.1:0").spawn().unwrap();
    let url = read_serving_url(&mut auditor).await;
    (auditor, url)
}

#[tokio::test]
async fn a_roll_call_is_reported_from_its_first_block_until_its_offence_has_expired() {
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 3, short_memory).await;
    let [present, _] = members([1, 2]);
    let call = net.roll_call(&members([1, 2])).await;
    let height = net.tip().await;
    let end = height.plus(6u32);
    let answer_txid = answer(&mut net, call, present).await;
    net.mine(1).await;

    let audit = net.json("audit").await;
    assert_eq!(audit["committee_format"], 2);
    assert_eq!(audit["roll_call_rules"]["roll_call_blocks"], 6);
    let open = &audit["roll_calls"][0];
    assert_eq!(open["txid"], json!(call));
    assert_eq!(open["state"], "open");
    assert_eq!(open["end"], json!(end));
    assert_eq!(open["pay_sat"], 1_200);
    let event = json!({"height": height.next(), "txids": [answer_txid]});
    let so_far = json!([
        {"name": "signer-1", "verdict": "answered", "answer": event},
        {"name": "signer-2", "verdict": null, "answer": null},
    ]);
    assert_eq!(open["members"], so_far);
    let (_auditor, url) = serve(&net).await;
    let id = net.committee().id();
    let awaited = format!("covenant_audited_called_members{{committee=\"{id}\"}} 1");
    assert!(get(&format!("{url}/metrics")).await.1.contains(&awaited));

    net.mine(5).await;
    net.run("audit")
        .await
        .prints(&format!(
            "{call} at block {height}: ended, still confirming"
        ))
        .prints("signer-2  absent    none")
        .prints("It still signs off chain when it is back")
        .prints("No challenges");
    net.mine(1).await;
    let audit = net.json("audit").await;
    assert_eq!(audit["roll_calls"][0]["confirmed"], true);
    assert_eq!(audit["suspended"][0]["challenge"], json!(call));
    assert_eq!(audit["suspended"][0]["roll_call"], true);
    let tally = json!({"answered": 0, "absent": 1});
    assert_eq!(audit["members"][1]["roll_calls"], tally);

    // The next block is the last whose verdict would count the offence.
    net.mine(MEMORY_BLOCKS - 3).await;
    let offence = &net.json("audit").await["members"][1]["offences"][0];
    assert_eq!(offence["expiry_height"], json!(end.plus(MEMORY_BLOCKS)));
    assert_eq!(offence["expired"], false);
    net.mine(1).await;
    net.run("audit").await.prints("signer-2  1 (1 expired)");
    let member_url = format!("{url}/members/signer-2");
    until!(get(&member_url).await.1.contains("badge expired"));
    let page = get(&member_url).await.1;
    assert!(page.contains(&format!("by roll call <a href=\"roll-calls/{call}\"")));
    assert!(!page.contains("challenges/"), "{page}");
    assert_eq!(get(&format!("{url}/roll-calls/{call}")).await.0, 200);
}

#[tokio::test]
async fn a_stream_of_roll_calls_is_counted_in_full_and_listed_in_part() {
    const ROUNDS: usize = 10;
    let mut net = Net::idle(12).await;
    let mut present: Vec<_> = net.committee().indices().collect();
    let absent = present.remove(0);
    let missed = net.roll_call(&[absent]).await;
    let mut stream = Vec::new();
    for _ in 0..ROUNDS {
        let ledger = net.ledger().await;
        for &member in &present {
            let (record, pay, _) = ledger.draft_roll_call(&[member]).unwrap();
            let call = net.post(&record, pay).await;
            answer(&mut net, call, member).await;
            stream.push(call);
        }
        net.mine(7).await;
    }

    let audit = net.json("audit").await;
    let listed = audit["roll_calls"].as_array().unwrap().iter();
    let listed: Vec<_> = listed.map(|call| &call["txid"]).collect();
    assert_eq!(json!(listed), json!([&[missed], &stream[10..]].concat()));
    assert_eq!(audit["roll_calls_omitted"], 10);
    assert_eq!(audit["members"][1]["roll_calls"]["answered"], ROUNDS);

    let text = net.run("audit").await.prints(&missed.to_string()).out;
    assert_eq!(text.matches("\nRoll call ").count(), 1 + 10);
    assert!(text.contains("not shown: 100."), "{text}");

    let (_auditor, url) = serve(&net).await;
    for (path, cards) in [("", 3), ("roll-calls", 20), ("roll-calls?page=5", 1)] {
        let page = get(&format!("{url}/{path}")).await.1;
        assert_eq!(page.matches("<article").count(), cards, "{path}");
    }
    assert_eq!(get(&format!("{url}/roll-calls?page=6")).await.0, 404);
}

#[tokio::test]
async fn a_committee_of_format_1_shows_no_roll_call_and_no_expiry() {
    let format_1 = |options: &mut Options| options.committee_format = CommitteeFormat::One;
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 2, format_1).await;
    let request = net.request("a").await;
    let challenge = net.challenge(&request).await;
    net.mine_verdict(challenge, &[]).await;

    let audit = net.json("audit").await;
    assert_eq!(audit["committee_format"], 1);
    assert_eq!(audit["roll_call_rules"], json!(null));
    let offence = &audit["members"][0]["offences"][0];
    assert_eq!(offence["roll_call"], false);
    assert_eq!(offence["expiry_height"], json!(null));
    net.run("audit")
        .await
        .prints("No challenge counts until the roster has 2 members again")
        .prints("MEMBER    OFFENCES  STANDING\nsigner-1  1         suspended;");

    let (_auditor, url) = serve(&net).await;
    assert_eq!(get(&format!("{url}/roll-calls")).await.0, 404);
    let page = get(&format!("{url}/members/signer-1")).await.1;
    assert!(page.contains(&format!("by challenge <a href=\"challenges/{challenge}\"")));
}

mod needs_chromium {
    use super::*;

    #[track_caller]
    fn assert_shows_in_order(page: &str, texts: &[&str]) {
        let mut rest = page;
        for text in texts {
            let found = rest.split_once(text);
            rest = found.unwrap_or_else(|| panic!("{text:?} in {page}")).1;
        }
    }

    #[tokio::test]
    #[ignore = "needs Chromium"]
    async fn the_pages_of_roll_calls_link_to_each_other_and_fit_a_phone_and_a_desktop() {
        let mut net = Net::prepare(Bitcoin::any(&[]).await, 10, short_memory).await;
        let all: Vec<_> = net.committee().indices().collect();
        let missed = net.roll_call(&members([10])).await;
        net.mine(6 + MEMORY_BLOCKS).await;
        for &member in &all[..2] {
            let call = net.roll_call(&[member]).await;
            answer(&mut net, call, member).await;
            net.mine(6).await;
        }
        // The fees of those records must have left the blocks that set the pay.
        net.mine(6).await;
        let open = net.roll_call(&all).await;
        for &member in &all[..8] {
            answer(&mut net, open, member).await;
        }
        net.mine(2).await;
        let (_auditor, url) = serve(&net).await;

        for screen in [Screen::Phone, Screen::Desktop] {
            let browser = Browser::start(&net.path(&format!("{screen:?}")), screen).await;
            let front = browser.open(&url).await;
            let card = "8 of 9 answered, for 1200 sat each. signer-09 pending signer-01 answered";
            assert_shows_in_order(&front, &["9 of 10", "Roll calls", card, "and 1 more"]);

            let list = browser.follow("nav a").await;
            assert_shows_in_order(&list, &["open", "ended", "signer-10 absent"]);

            let call = browser.follow("article h3 a").await;
            let txid = open.to_string();
            assert_shows_in_order(&call, &[&txid, "signer-08 answered", "window closes"]);
            assert!(call.contains("9 × 1200 = 10800 sat"), "{call}");

            let member = browser.follow("#verdicts a").await;
            assert_shows_in_order(&member, &["2 answered, 0 absent", "answered in roll call"]);

            let offender = browser.open(&format!("{url}/members/signer-10")).await;
            assert_shows_in_order(
                &offender,
                &["suspended by roll call", "expired", "absent in"],
            );
            let cause = browser.follow(".timeline a").await;
            assert_shows_in_order(&cause, &[&missed.to_string(), "signer-10 absent"]);

            let rules = browser.follow("footer a").await;
            assert_shows_in_order(
                &rules,
                &["Rules of format 2", "offence_memory_blocks", "100"],
            );
        }
    }
}
