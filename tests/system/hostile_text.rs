//! What reaches a terminal or a log when servers answer with escape sequences, and when an argument
//! holds a secret.

use axum::Json;
use axum::http::{StatusCode, Uri};
use serde_json::json;
use tempfile::TempDir;

use crate::rig::*;

/// It clears the screen in two ways, forges a line, and turns the text around.
const HOSTILE: &str = "evil\x1b[2J\u{9b}2J\r\nforged line\u{2028}\u{202e}";

/// Asserts that `text` shows [`HOSTILE`], and that none of it acts.
#[track_caller]
fn assert_harmless(text: &str) {
    assert!(text.contains("forged line"), "{text:?}");
    assert!(!text.contains("\nforged"), "{text:?}");
    let acting = ['\x1b', '\u{9b}', '\r', '\u{2028}', '\u{202e}'];
    assert!(!text.contains(acting), "{text:?}");
}

/// Starts a server whose first path segment chooses where in its answer the text stands.
async fn hostile_server() -> String {
    let answer = async |uri: Uri| {
        let refusal = json!({"tag": "not-found", "message": HOSTILE});
        let status =
            |state| json!({"id": VALIDATOR, "state": state, "attempts": 1, "reason": refusal});
        match uri.path().split('/').nth(1).unwrap() {
            "refusing" => (StatusCode::NOT_FOUND, Json(json!({"error": refusal}))),
            "waiting" => (StatusCode::OK, Json(status("pending"))),
            _ => (StatusCode::OK, Json(status(HOSTILE))),
        }
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());
    url
}

#[tokio::test]
async fn a_coordinators_or_finality_nodes_text_reaches_a_staker_escaped() {
    let mut net = Net::idle(2).await;
    net.draft("a").await;
    net.write_file("package.json", include_str!("stored-1/package.json"));
    let url = hostile_server().await;
    let request = format!("{} --wait 0s --coordinator {url}", Net::request_line("a"));
    for line in [
        format!("{request}/refusing"),
        format!("{request}/waiting"),
        format!("{request}/garbling-s3cret"),
        format!("bond register package.json --node {url}/refusing"),
    ] {
        let ran = net.run(&format!("{line} --json")).await.fails(1, "evil");
        assert_harmless(&ran.err);
        assert_harmless(&ran.out);
        assert!(!ran.err.contains("s3cret"), "{ran:?}");
    }
}

#[tokio::test]
async fn a_bitcoin_nodes_text_reaches_an_auditors_terminal_and_log_escaped() {
    let net = Net::idle(2).await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    let audit = format!("audit --bitcoin-rpc {}", proxy.access().url);
    let mut auditors = Vec::new();
    for format in ["text", "json"] {
        let mut command = net.command(&format!(
            "{audit} --serve 127.0.0.1:0 --log-format {format}"
        ));
        let log = std::fs::File::create(net.path(format)).unwrap();
        let mut auditor = command.stderr(log).spawn().unwrap();
        read_serving_url(&mut auditor).await;
        auditors.push(auditor);
    }
    proxy.intercept(|_| Some(Reply::error(-1, HOSTILE)));
    assert_harmless(&net.run(&audit).await.fails(1, "evil").err);
    for log in ["text", "json"] {
        until!(net.read_text(log).contains("forged line"));
        assert_harmless(&net.read_text(log));
    }
}

#[tokio::test]
async fn no_error_repeats_a_secret_that_was_put_in_the_wrong_place() {
    let dir = TempDir::new().unwrap();
    for url in ["http://user:s3cret@node:8332", "https://node/s3cret"] {
        let config = format!("format = 1\n[bitcoin]\npoll_interval = \"{url}\"\n");
        std::fs::write(dir.path().join("signer.toml"), config).unwrap();
        for (line, code, cause) in [
            (format!("audit --committee c {url}"), 2, "unexpected"),
            (format!("audit --max-tip-age={url}"), 2, "--max-tip-age"),
            (format!("bond {url}"), 2, "subcommand"),
            (format!("committee show {url}"), 1, "No such file"),
            ("signer status --config signer.toml".into(), 1, "line 3"),
        ] {
            let ran = run_in(dir.path(), &format!("{line} --json")).await;
            let ran = ran.fails(code, cause);
            assert!(!format!("{ran:?}").contains("s3cret"), "{ran:?}");
        }
    }
}
