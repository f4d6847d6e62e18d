//! The URLs that people give for a node: their tokens arrive unaltered, and are shown nowhere.

use bitcoin::Network;
use covenant_chain::{Api, Node};
use covenant_devnet::free_port;
use serde_json::{Value, json};

use crate::rig::*;

const SECRET: &str = "S3cr3t";

/// How a server answers a call.
type Answer = fn(&Call) -> Reply;

#[track_caller]
fn assert_hides_secret(text: &str) {
    assert!(!text.contains(SECRET), "{text}");
}

fn node_at(proxy: &Proxy, target: &str) -> Node {
    let access = proxy.access();
    let url = format!("{}{target}", access.url);
    Node::new(&url, access.cookie.as_deref(), Network::Regtest).unwrap()
}

#[tokio::test]
async fn a_token_in_the_path_or_the_query_is_sent_as_it_was_given() {
    let bitcoin = Bitcoin::embedded(&[]).await;
    let proxy = Proxy::start(&bitcoin.access).await;
    for (target, wallet_target) in [
        ("/T0k", "/T0k/wallet/w"),
        ("/T0k/", "/T0k/wallet/w"),
        ("/?key=T0k", "/wallet/w?key=T0k"),
        ("/wallet/pasted", "/wallet/w"),
    ] {
        let node = node_at(&proxy, target);
        node.info().await.unwrap();
        assert_eq!(proxy.calls().pop().unwrap().target, target);
        node.wallet("w").info().await.unwrap();
        assert_eq!(proxy.calls().pop().unwrap().target, wallet_target);
    }
}

#[tokio::test]
async fn a_node_that_is_served_only_under_a_final_slash_is_found() {
    let bitcoin = Bitcoin::embedded(&[]).await;
    let proxy = Proxy::start(&bitcoin.access).await;
    let refusals: [fn() -> Reply; 5] = [
        || Reply::redirect("/btc/"),
        || Reply::status(200, ""),
        || Reply::status(401, ""),
        || Reply::status(404, ""),
        || Reply::status(405, ""),
    ];
    for refusal in refusals {
        proxy.intercept(move |call| (call.target != "/btc/").then(refusal));
        let node = node_at(&proxy, "/btc");
        node.info().await.unwrap();
        // Once the path is known, a call is sent once.
        let calls = proxy.calls().len();
        node.info().await.unwrap();
        assert_eq!(proxy.calls().len(), calls + 1);
    }
}

#[tokio::test]
async fn a_server_that_repeats_the_token_does_not_get_it_into_an_error() {
    let bitcoin = Bitcoin::embedded(&[]).await;
    let proxy = Proxy::start(&bitcoin.access).await;
    let answers: [(Answer, &str); 4] = [
        (
            |call| Reply::status(404, &call.target),
            "HTTP status 404 Not Found",
        ),
        (
            |_| Reply::error(-1, &format!("\x1b[2Jthe key {SECRET} has expired")),
            "the key … has expired",
        ),
        (|call| Reply::result(json!(call.target)), "invalid type"),
        (
            |call| Reply::redirect(&format!("https://127.0.0.1:1{}", call.target)),
            "308 Permanent Redirect, to https://127.0.0.1:1/…",
        ),
    ];
    for (answer, cause) in answers {
        proxy.intercept(move |call| Some(answer(call)));
        for target in [format!("/{SECRET}"), format!("/?key={SECRET}")] {
            let error = node_at(&proxy, &target).info().await.unwrap_err();
            let text = error.to_string();
            assert!(text.contains("getblockchaininfo"), "{text}");
            assert!(text.contains(cause), "{text}");
            assert!(!text.contains(char::is_control), "{text}");
            assert_hides_secret(&format!("{text} {error:?}"));

            let api = Api::new(&format!("{}{target}", proxy.access().url), None).unwrap();
            let body = json!({"method": "any"});
            let error = api.post::<u32>("v1/any", &body).await.unwrap_err();
            assert_hides_secret(&format!("{error} {error:?}"));
        }
    }
}

#[tokio::test]
async fn https_to_a_plain_port_is_told_to_try_http() {
    let bitcoin = Bitcoin::embedded(&[]).await;
    let url = bitcoin.access.url.replace("http:", "https:");
    let error = match Node::new(&url, None, Network::Regtest) {
        Ok(node) => node.call::<Value>("uptime", json!([])).await.unwrap_err(),
        Err(error) => panic!("this test needs the system's root certificates: {error}"),
    };
    assert!(error.to_string().contains("so try http://"), "{error}");
}

#[tokio::test]
async fn a_command_shows_no_password_and_no_token() {
    let net = Net::idle(1).await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    // The user and the password's first digits look like the proxy's host and port.
    for mark in ['#', '/', '?'] {
        let url = format!("{}{mark}{SECRET}@127.0.0.1:1", proxy.access().url);
        let ran = net.run(&format!("audit --json --bitcoin-rpc {url}")).await;
        assert_hides_secret(&format!("{:?}", ran.fails(1, "holds credentials")));
    }
    assert!(proxy.calls().is_empty());

    let nowhere = format!("http://{}", free_port().unwrap());
    let line = format!("audit --json --verbose --bitcoin-rpc {nowhere}/{SECRET}?k={SECRET}");
    let ran = net.run(&line).await.fails(1, &format!("{nowhere}/…"));
    assert_hides_secret(&format!("{ran:?}"));

    let line = format!("audit --bitcoin-cookie user:{SECRET}");
    let ran = net.run(&line).await.fails(2, "path of a file");
    assert_hides_secret(&format!("{ran:?}"));

    for line in ["bond request --help", "watchtower init --help"] {
        let mut help = net.command(line);
        for variable in ["COVENANT_COORDINATOR", "COVENANT_BITCOIN_RPC"] {
            help.env(variable, format!("{nowhere}/{SECRET}"));
        }
        let ran = Ran::of(&mut help).await.prints("COVENANT_COORDINATOR");
        assert_hides_secret(&ran.out);
    }
}

#[tokio::test]
async fn a_signer_whose_hosted_node_is_down_shows_the_token_nowhere() {
    let mut net = Net::idle(1).await;
    let nowhere = format!("http://{}", free_port().unwrap());
    let config = net.process("signer-1").config.display().to_string();
    let hosted = format!("{nowhere}/{SECRET}?key={SECRET}");
    net.edit(&config, &net.bitcoin.access.url, &hosted);
    net.spawn("signer-1").unwrap();
    until!(net.read_log("signer-1").contains(&nowhere));
    let status = until_some!({
        let status = net.status_text("signer-1").await;
        status.contains(&nowhere).then_some(status)
    });
    let (code, readiness) = net.readyz("signer-1").await;
    assert_eq!(code, 503);
    let metrics = net.metrics_page("signer-1").await;
    for text in [status, readiness, metrics, net.read_log("signer-1")] {
        assert_hides_secret(&text);
    }
}
