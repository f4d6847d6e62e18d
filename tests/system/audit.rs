//! `covenant audit`: its index, a pruned node, and its page in a real browser.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Json;
use covenant_chain::Endpoint;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::rig::*;

/// Passes calls to the net's node. It notes each method, and lets `edit` change each result.
async fn proxy(net: &Net, edit: fn(&str, &mut Value)) -> (String, Arc<Mutex<Vec<String>>>) {
    let node = net.node().clone();
    let calls = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&calls);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let handle = async move |Json(call): Json<Value>| {
        let method: &'static str = call["method"].as_str().unwrap().to_owned().leak();
        seen.lock().unwrap().push(method.to_owned());
        let mut result = node.call(method, call["params"].clone()).await.unwrap();
        edit(method, &mut result);
        Json(json!({"result": result}))
    };
    let flag = format!("--bitcoin-rpc {}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(handle)).into_future());
    (flag, calls)
}

#[tokio::test]
async fn a_second_audit_reads_only_new_blocks_and_a_node_that_lacks_some_is_an_error() {
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 2, |_| ()).await;
    let (plain, calls) = proxy(&net, |_, _| ()).await;
    let blocks_read = || {
        std::mem::take(&mut *calls.lock().unwrap())
            .iter()
            .filter(|method| *method == "getblock")
            .count()
    };
    let height = net.json(&format!("audit {plain}")).await["height"]
        .as_u64()
        .unwrap();
    assert_eq!(blocks_read(), 9);
    net.mine(2).await;
    assert_eq!(
        (
            net.json(&format!("audit {plain}")).await["height"].as_u64(),
            blocks_read()
        ),
        (Some(height + 2), 2)
    );

    type Edit = fn(&str, &mut Value);
    let cases: [(&str, Edit); 4] = [
        ("pruned block 101", |method, info| {
            _ = (method == "getblockchaininfo").then(|| info["pruneheight"] = json!(105))
        }),
        ("catching up", |method, info| {
            _ = (method == "getblockchaininfo").then(|| info["headers"] = json!(5_000))
        }),
        ("is on main, not regtest", |method, info| {
            _ = (method == "getblockchaininfo").then(|| info["chain"] = json!("main"))
        }),
        ("version 28 or later", |method, info| {
            _ = (method == "getnetworkinfo").then(|| info["version"] = json!(270_100))
        }),
    ];
    for (cause, edit) in cases {
        let ran = net
            .run(&format!(
                "audit {} --cache-dir empty",
                proxy(&net, edit).await.0
            ))
            .await
            .fails(1, cause);
        assert_eq!(ran.out, "");
    }
    net.run(&format!("audit {}", proxy(&net, cases[0].1).await.0))
        .await
        .ok();
}

/// Headless Chromium the size of a phone, through WebDriver.
struct Browser {
    endpoint: Endpoint,
    session: String,
    driver: tokio::process::Child,
}

impl Browser {
    async fn start(profile: &std::path::Path) -> Option<Self> {
        let (Some(driver), Some(binary)) = (on_path("chromedriver"), on_path("chromium")) else {
            tell("skipped the browser: chromium and chromedriver are not on the PATH");
            return None;
        };
        let address = covenant_devnet::free_port().unwrap();
        let mut driver = tokio::process::Command::new(driver);
        let driver = driver
            .arg(format!("--port={}", address.port()))
            .arg("--silent")
            .process_group(0)
            .spawn()
            .unwrap();
        until!(std::net::TcpStream::connect(address).is_ok());
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync";
        let mut args: Vec<_> = flags
            .split(' ')
            .map(str::to_owned)
            .chain([format!("--user-data-dir={}", profile.display())])
            .collect();
        args.extend(
            rustix::process::geteuid()
                .is_root()
                .then(|| "--no-sandbox".to_owned()),
        );
        let options = json!({"binary": binary, "args": args, "mobileEmulation": {"deviceMetrics": {"width": 360, "height": 740}}});
        let endpoint = Endpoint::new(&address.to_string(), Duration::from_secs(120)).unwrap();
        let mut browser = Self {
            endpoint,
            session: "session".into(),
            driver,
        };
        let session = browser
            .call(
                "",
                json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": options}}}),
            )
            .await;
        browser.session = format!("session/{}", session["sessionId"].as_str().unwrap());
        Some(browser)
    }

    async fn call(&self, path: &str, body: Value) -> Value {
        let sent = self
            .endpoint
            .client
            .post(format!("{}{}{path}", self.endpoint.url, self.session))
            .json(&body)
            .send();
        sent.await.unwrap().json::<Value>().await.unwrap()["value"].take()
    }

    async fn eval(&self, expression: &str) -> Value {
        self.call(
            "/execute/sync",
            json!({"script": format!("return {expression}"), "args": []}),
        )
        .await
    }

    /// The page's text, once it is seen to fit the screen, to be styled, and to have loaded nothing foreign.
    async fn open(&self, url: &str) -> String {
        self.call("/url", json!({"url": url})).await;
        assert_eq!(
            self.eval("document.documentElement.scrollWidth").await,
            360,
            "{url}"
        );
        assert_eq!(
            self.eval("getComputedStyle(document.querySelector('header')).display")
                .await,
            "flex"
        );
        let foreign = "performance.getEntriesByType('resource').filter(r => !r.name.startsWith(location.origin)).length + document.scripts.length";
        assert_eq!(self.eval(foreign).await, 0);
        self.eval("document.body.innerText")
            .await
            .as_str()
            .unwrap()
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
    }

    async fn follow(&self, selector: &str) -> String {
        self.open(
            self.eval(&format!("document.querySelector('{selector}').href"))
                .await
                .as_str()
                .unwrap(),
        )
        .await
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let group = self
            .driver
            .id()
            .and_then(|pid| rustix::process::Pid::from_raw(pid.cast_signed()));
        _ = group
            .map(|group| rustix::process::kill_process_group(group, rustix::process::Signal::KILL));
    }
}

#[tokio::test]
async fn the_page_follows_the_chain_and_fits_a_phone() {
    let mut net = Net::running(3).await;
    let Some(browser) = Browser::start(&net.path("profile")).await else {
        return;
    };
    let mut server = net.command("audit --serve 127.0.0.1:0").spawn().unwrap();
    let announced = BufReader::new(server.stdout.take().unwrap())
        .lines()
        .next_line()
        .await
        .unwrap()
        .unwrap();
    let url = announced.strip_prefix("Serving ").unwrap();
    assert!(
        browser
            .open(url)
            .await
            .contains("3 of 3 members on the roster")
    );

    net.stop("signer-2").await.unwrap();
    let request = net.request("a").await;
    let txid = net.challenge(&request).await;
    until!(browser.open(url).await.contains("0 of 3 committed"));
    net.director
        .mine_verdict(txid, &members([1, 3]))
        .await
        .unwrap();
    until!(
        browser
            .open(url)
            .await
            .contains("2 of 3 committed, 2 signed. signer-2 absent")
    );
    let challenge = browser.follow("article h3 a").await;
    let order = [
        "signer-1 committed",
        "The commit window closes",
        "The sign window opens",
        "signer-3 signed",
        "Verdict",
        "1324 vB, 1324 sat in fees",
    ];
    assert!(
        order
            .map(|text| challenge.find(text).expect(text))
            .is_sorted()
            && challenge.contains(&txid.to_string())
    );
    assert!(
        browser
            .follow("#verdicts tr:nth-child(2) a")
            .await
            .contains("signer-2 suspended may rejoin from block")
    );
    assert!(
        browser
            .open(&format!("{url}/members/%3Cscript%3E"))
            .await
            .contains("Not found")
    );
}
