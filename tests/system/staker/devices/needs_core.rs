//! Bitcoin Core's own `-signer`, with a script in the device's place and this test as the person.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::super::spending_wallets::origin_and_key;
use crate::rig::{Bitcoin, Net, Ran, TestWallet, until};

/// It passes each question to the test through a file, and gives up after two minutes.
const SCRIPT: &str = r#"#!/bin/sh
cd "$(dirname "$0")" || exit 1
case "$*" in
*enumerate*) cat devices ;;
*getdescriptors*) cat descriptors ;;
*)
    cat > asking && mv asking question
    for _ in $(seq 1200); do [ -e answer ] || sleep 0.1; done
    cat answer && rm answer
    ;;
esac
"#;

/// Longer than any other call to the node may take.
const SLOW: Duration = Duration::from_secs(62);

#[derive(Clone, Copy)]
enum Person {
    Confirms,
    Hesitates,
    Declines,
}

struct Device {
    folder: PathBuf,
    /// A second wallet of the node holds the device's keys.
    keys: TestWallet,
}

impl Device {
    /// Writes what the script answers while the device is plugged in.
    async fn plug_in(&self) {
        let listed = self.keys.call("listdescriptors", json!([])).await;
        let mut receive = Vec::new();
        let mut internal = Vec::new();
        for entry in listed["descriptors"].as_array().unwrap() {
            let list = if entry["internal"] == true {
                &mut internal
            } else {
                &mut receive
            };
            list.push(entry["desc"].as_str().unwrap());
        }
        let fingerprint = &receive[0].split_once('[').unwrap().1[..8];
        self.write(
            "devices",
            &json!([{"fingerprint": fingerprint, "model": "mock"}]),
        );
        self.write(
            "descriptors",
            &json!({"receive": receive, "internal": internal}),
        );
    }

    /// The script never sees half a file.
    fn write(&self, name: &str, content: &Value) {
        let partial = self.folder.join("partial");
        std::fs::write(&partial, content.to_string()).unwrap();
        std::fs::rename(partial, self.folder.join(name)).unwrap();
    }

    async fn answer(&self, question: &Path, person: Person) {
        let text = std::fs::read_to_string(question).unwrap();
        std::fs::remove_file(question).unwrap();
        match person {
            Person::Confirms => {}
            Person::Hesitates => tokio::time::sleep(SLOW).await,
            Person::Declines => {
                return self.write("answer", &json!({"error": "denied by the user"}));
            }
        }
        let psbt = text.split_whitespace().last().unwrap().trim_matches('"');
        // A device signs, and leaves finalising to the wallet.
        let params = json!([psbt, true, "DEFAULT", true, false]);
        let signed = self.keys.call("walletprocesspsbt", params).await;
        self.write("answer", &json!({"psbt": signed["psbt"]}));
    }

    /// Runs a command while `person` sits at the device, and counts the questions.
    async fn run(&self, net: &Net, line: &str, person: Person) -> (Ran, usize) {
        let command = tokio::spawn(Ran::from(net.command(line).spawn().unwrap()));
        let question = self.folder.join("question");
        let mut questions = 0;
        loop {
            until!(command.is_finished() || question.exists());
            if command.is_finished() {
                return (command.await.unwrap(), questions);
            }
            questions += 1;
            self.answer(&question, person).await;
        }
    }

    /// Runs a command that succeeds after one question.
    async fn confirm_once(&self, net: &Net, line: &str, person: Person) {
        let (ran, questions) = self.run(net, line, person).await;
        ran.notes("Confirm on the device");
        assert_eq!(questions, 1, "{line}");
    }
}

#[tokio::test]
#[ignore = "needs Bitcoin Core"]
async fn an_external_signer_takes_a_delegation_from_request_to_withdrawal() {
    let folder = TempDir::new().unwrap();
    let script = folder.path().join("signer");
    std::fs::write(&script, SCRIPT).unwrap();
    std::fs::set_permissions(&script, std::fs::Permissions::from_mode(0o700)).unwrap();
    let bitcoin = Bitcoin::core(&[&format!("-signer={}", script.display())]).await;
    let mut net = Net::on(bitcoin, 2, Net::delegating).await;
    let device = Device {
        folder: folder.path().to_owned(),
        keys: net.wallet("keys", &[]).await,
    };
    device.plug_in().await;
    let options =
        json!({"wallet_name": "hw", "disable_private_keys": true, "external_signer": true});
    net.rpc("createwallet", options).await;
    for _ in 0..2 {
        net.pay_wallet(&device.keys, "bech32m", 20_000_000).await;
    }
    net.mine(1).await;

    let (_, owner) = origin_and_key(&device.keys).await;
    let request = format!(
        "bond request --delegate --validator {} --owner {owner} --amount 0.1btc --lock-blocks 30 --wallet hw --fee-rate 2 --out a.json --yes",
        crate::rig::VALIDATOR
    );
    let (requested, _) = device.run(&net, &request, Person::Confirms).await;
    requested.notes("several times");
    net.mine(1).await;
    assert_eq!(net.state("a").await, "bonded");

    let unbond = "bond unbond a.json --wallet hw";
    device.write("devices", &json!([]));
    net.run(unbond)
        .await
        .fails(1, "Connect and unlock the device");
    device.plug_in().await;
    let (declined, _) = device.run(&net, unbond, Person::Declines).await;
    declined.fails(1, "did not sign");
    assert_eq!(net.mempool().await, []);

    device.confirm_once(&net, unbond, Person::Hesitates).await;
    let bump = "bond bump a.json --wallet hw --fee-rate 30";
    device.confirm_once(&net, bump, Person::Confirms).await;
    net.mine(11).await;
    let withdraw = "bond withdraw a.json --wallet hw --fee-rate 2";
    device.confirm_once(&net, withdraw, Person::Confirms).await;
    net.mine(1).await;
    assert_eq!(net.state("a").await, "withdrawn");
}
