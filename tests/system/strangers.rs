//! Requests from strangers: shares, turns, quotas and tokens, and what a request keeps on disk.

use bitcoin::hashes::{Hash, sha256d};
use bitcoin::{OutPoint, TxIn};
use covenant_devnet::Options;
use covenant_protocol::Request;
use covenant_store::{Database, unix_time};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::{Duration, sleep};

use crate::rig::*;

const COORDINATOR: &str = "coordinator";
const CONFIG: &str = "net/coordinator/coordinator.toml";
const TOKEN: &str = "the-token-of-a-partner";

/// A caller at 127.0.0.`host`, and the headers that it sends.
#[derive(Clone)]
struct Caller {
    url: String,
    host: u8,
    headers: String,
}

struct Reply {
    status: u16,
    head: String,
    body: String,
}

async fn connect_from(source: [u8; 4], url: &str) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind((source, 0).into()).unwrap();
    let address = url.replace("http://", "").parse().unwrap();
    socket.connect(address).await.unwrap()
}

impl Caller {
    fn new(net: &Net, coordinator: &str, host: u8) -> Self {
        Self {
            url: net.url(coordinator),
            host,
            headers: String::new(),
        }
    }

    fn with_header(mut self, header: &str) -> Self {
        self.headers += &format!("{header}\r\n");
        self
    }

    fn with_token(self, token: &str) -> Self {
        self.with_header(&format!("authorization: Bearer {token}"))
    }

    async fn connect(&self) -> TcpStream {
        connect_from([127, 0, 0, self.host], &self.url).await
    }

    async fn call(&self, line: &str, body: &str) -> Reply {
        self.call_on(self.connect().await, line, body).await
    }

    async fn call_on(&self, mut stream: TcpStream, line: &str, body: &str) -> Reply {
        let request = format!(
            "{line} HTTP/1.1\r\nhost: x\r\nconnection: close\r\n{}\
             content-type: application/json\r\ncontent-length: {}\r\n\r\n{body}",
            self.headers,
            body.len()
        );
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut answer = String::new();
        stream.read_to_string(&mut answer).await.unwrap();
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        Reply {
            status: head.split(' ').nth(1).unwrap().parse().unwrap(),
            head: head.to_owned(),
            body: body.to_owned(),
        }
    }

    async fn get(&self, path: &str) -> Reply {
        self.call(&format!("GET {path}"), "").await
    }

    async fn ask(&self, request: &Request) -> Reply {
        self.call("POST /v1/bonds", &json!(request).to_string())
            .await
    }
}

impl Reply {
    fn is_accepted(&self) -> bool {
        matches!(self.status, 200 | 202)
    }

    #[track_caller]
    fn assert_busy(&self, words: &str) {
        assert_eq!(self.status, 429, "{}", self.body);
        let body: Value = serde_json::from_str(&self.body).unwrap();
        assert_eq!(body["error"]["tag"], "busy");
        assert!(self.body.contains(words), "{}", self.body);
    }
}

/// Makes requests that all differ.
struct Requests {
    template: Request,
    made: u32,
}

impl Requests {
    async fn new(net: &mut Net) -> Self {
        let template = net.request("a").await;
        Self { template, made: 0 }
    }

    fn next(&mut self) -> Request {
        self.made += 1;
        with_fee(&self.template, 1_000 + self.made)
    }
}

/// Restarts the coordinator with a file of tokens, and with strangers allowed.
async fn serve_both_kinds(net: &mut Net) {
    net.write_file("tokens", TOKEN);
    let http = "[http]\ntoken_file = '../../tokens'\nallow_anonymous = true\n";
    net.edit(CONFIG, "[http]\n", http);
    restart(net).await;
}

async fn restart(net: &mut Net) {
    net.restart(COORDINATOR).await;
    until!(net.readyz(COORDINATOR).await.0 != 0);
}

/// Waits until `request` is signed, and returns how many were signed before it.
async fn signed_before(net: &Net, request: &Request) -> usize {
    let id = request.id().to_string();
    until_some!({
        let log = net.read_log(COORDINATOR);
        let mut signed = log.lines().filter(|line| line.contains(" signed "));
        signed.position(|line| line.contains(&id))
    })
}

/// Every total starts afresh at midnight, which must not fall into a test.
async fn avoid_midnight() {
    let secs_left = 86_400 - unix_time().rem_euclid(86_400).cast_unsigned();
    if secs_left < 120 {
        sleep(Duration::from_secs(secs_left)).await;
    }
}

#[tokio::test]
async fn behind_ten_flooding_addresses_a_token_is_signed_first_and_an_eleventh_within_one_round() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, |options| {
        // Ten addresses at their limit would fill the queue, as with the defaults.
        options.coordinator.max_pending = 100;
        options.coordinator.max_client_pending = 10;
        // With one attempt at a time, the log has the requests in the order of their turns.
        options.coordinator.max_attempts = 1;
    })
    .await;
    let mut requests = Requests::new(&mut net).await;
    net.stop("signer-2").await.unwrap();
    serve_both_kinds(&mut net).await;

    let mut accepted = 0;
    for host in (10..20).cycle().take(120) {
        let reply = Caller::new(&net, COORDINATOR, host)
            .ask(&requests.next())
            .await;
        accepted += usize::from(reply.is_accepted());
    }
    // That is half of what is not kept for tokens.
    assert_eq!(accepted, 37);
    let holder = Caller::new(&net, COORDINATOR, 10).with_token(TOKEN);
    let metrics = holder.get("/metrics").await.body;
    assert!(metrics.contains("covenant_requests_busy_total{cause=\"client_share\"} 83"));

    let newcomers = requests.next();
    assert!(
        Caller::new(&net, COORDINATOR, 20)
            .ask(&newcomers)
            .await
            .is_accepted()
    );
    let holders = requests.next();
    assert!(holder.ask(&holders).await.is_accepted());

    // The shares and the turns are in the database.
    restart(&mut net).await;
    let again = Caller::new(&net, COORDINATOR, 10)
        .ask(&requests.next())
        .await;
    again.assert_busy("4 requests from this address are pending");
    net.run(&net.operate(COORDINATOR, "backup --out copy"))
        .await
        .ok();
    let backup = std::fs::read(net.path("copy")).unwrap();
    assert!(!String::from_utf8_lossy(&backup).contains(TOKEN));

    net.spawn("signer-2").unwrap();
    assert_eq!(signed_before(&net, &holders).await, 0);
    assert_eq!(signed_before(&net, &newcomers).await, 1 + 10);
    assert!(!net.read_log(COORDINATOR).contains(TOKEN));
}

#[tokio::test]
async fn strangers_that_hold_every_connection_that_they_can_keep_no_token_out() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 1, |options| {
        options.coordinator.http.max_connections = 8;
    })
    .await;
    serve_both_kinds(&mut net).await;
    let stranger = Caller::new(&net, COORDINATOR, 10);
    assert_eq!(stranger.get("/v1/committee").await.status, 200);
    assert_eq!(stranger.get("/metrics").await.status, 401);
    let api: Value = serde_json::from_str(&stranger.get("/openapi.json").await.body).unwrap();
    let security = |path: &str| &api["paths"][path]["get"]["security"];
    assert_eq!(*security("/v1/committee"), json!([{"token": []}, {}]));
    assert_eq!(*security("/metrics"), json!([{"token": []}]));
    let mistyped = stranger.clone().with_token("the-token-of-a-partneR");
    assert_eq!(mistyped.get("/v1/committee").await.status, 401);

    // These are more than the server keeps open, within its limits or past them.
    let mut silent = Vec::new();
    for host in (10..20).cycle().take(400) {
        silent.push(Caller::new(&net, COORDINATOR, host).connect().await);
    }
    stranger
        .get("/v1/committee")
        .await
        .assert_busy("too many connections");
    let metrics = stranger.with_token(TOKEN).get("/metrics").await;
    assert_eq!(metrics.status, 200);
    for series in ["{cause=\"connections\"} 1", "{cause=\"token\"} 2"] {
        let line = format!("covenant_http_refusals_total{series}");
        assert!(metrics.body.contains(&line), "{}", metrics.body);
    }

    // The first six stay, and the rest would take too many of this process's files.
    silent.truncate(6);

    // A holder that has called before is not displaced while its request is on the way.
    let partner = Caller::new(&net, COORDINATOR, 30).with_token(TOKEN);
    assert_eq!(partner.get("/v1/committee").await.status, 200);
    let slow = partner.connect().await;
    let crowd = (0..2).flat_map(|third| (1..=200).map(move |fourth| [127, 1, third, fourth]));
    for address in crowd {
        silent.push(connect_from(address, &partner.url).await);
    }
    // The server accepts in order, so it has taken the whole crowd once it answers this.
    assert_eq!(
        Caller::new(&net, COORDINATOR, 31)
            .get("/healthz")
            .await
            .status,
        429
    );
    assert_eq!(
        partner.call_on(slow, "GET /v1/committee", "").await.status,
        200
    );
}

/// Gives each client room for three small requests of a committee of one.
fn small_quota(options: &mut Options) {
    options.coordinator.max_client_bytes_per_day = Some(5_000);
}

#[tokio::test]
async fn a_daily_quota_holds_behind_a_proxy_and_across_a_restart_and_a_repeat_costs_nothing() {
    avoid_midnight().await;
    let mut net = Net::on(Bitcoin::any(&[]).await, 1, |options| {
        small_quota(options);
        options.coordinator.http.trusted_proxies = vec![[127, 0, 0, 9].into()];
    })
    .await;
    let mut requests = Requests::new(&mut net).await;
    let proxy = Caller::new(&net, COORDINATOR, 9);
    let behind_proxy = |address| {
        proxy
            .clone()
            .with_header(&format!("x-forwarded-for: {address}"))
    };
    let client = behind_proxy("2001:db8:1::1");
    let first = requests.next();
    for _ in 0..5 {
        assert!(client.ask(&first).await.is_accepted());
    }
    let burst = [(); 10].map(|()| requests.next());
    let replies =
        futures_util::future::join_all(burst.iter().map(|request| client.ask(request))).await;
    assert_eq!(
        replies.iter().filter(|reply| reply.is_accepted()).count(),
        2
    );
    let series = "requests_busy_total{cause=\"daily_quota\"}";
    assert_eq!(net.metric(COORDINATOR, series).await, Some(8));

    restart(&mut net).await;
    let same_site = behind_proxy("2001:db8:1:ffff::2")
        .ask(&requests.next())
        .await;
    same_site.assert_busy("try again after 00:00 UTC");
    let retry_after = same_site
        .head
        .lines()
        .find_map(|line| line.strip_prefix("retry-after: "));
    let back_at = unix_time() + retry_after.unwrap().parse::<i64>().unwrap();
    assert!(back_at % 86_400 < 60, "{}", same_site.head);
    assert!(client.ask(&first).await.is_accepted());

    assert!(
        behind_proxy("2001:db8:2::1")
            .ask(&requests.next())
            .await
            .is_accepted()
    );
    // Only the listed proxy may say who calls, and `status` names another that tries.
    assert!(
        !net.status_text(COORDINATOR)
            .await
            .contains("unlisted proxy")
    );
    let direct = Caller { host: 10, ..client };
    assert!(direct.ask(&requests.next()).await.is_accepted());
    let problem = "unlisted proxy: all callers behind 127.0.0.10";
    until!(net.status_text(COORDINATOR).await.contains(problem));
}

#[tokio::test]
async fn a_bond_with_a_draft_of_10_kb_keeps_under_14_kb_and_its_package_verifies() {
    const BONDS: i64 = 40;
    let mut net = Net::running(3).await;
    let mut requests = Requests::new(&mut net).await;
    let made_up = |number: u32| TxIn {
        previous_output: OutPoint::new(sha256d::Hash::hash(&number.to_be_bytes()).into(), number),
        ..TxIn::default()
    };
    requests.template.funding.input = (0..240).map(made_up).collect();

    let path = net.path("net/coordinator/coordinator.sqlite");
    let database = Database::visit(&path).await.unwrap();
    let size = async || -> i64 {
        let sql = "SELECT page_count * page_size FROM pragma_page_count(), pragma_page_size()";
        let query = sqlx::query_scalar(sql);
        query.fetch_one(database.pool()).await.unwrap()
    };
    let before = size().await;
    for _ in 0..BONDS {
        let package = net.package_for(&requests.next()).await;
        package.verify(net.committee(), None).unwrap();
    }
    let each = (size().await - before) / BONDS;
    assert!(each < 14_000, "{each}");
}

mod needs_postgres {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn a_share_and_a_quota_that_were_used_on_one_coordinator_hold_on_the_other() {
        const OTHER: &str = "coordinator-2";
        avoid_midnight().await;
        let server = start_postgres();
        let mut net = Net::on(Bitcoin::any(&[]).await, 1, |options| {
            small_quota(options);
            options.coordinators = 2;
            options.coordinator.database = server.url().into();
            options.coordinator.max_client_pending = 3;
        })
        .await;
        until!(net.is_ready(OTHER).await);
        let mut requests = Requests::new(&mut net).await;
        net.stop("signer-1").await.unwrap();
        for _ in 0..3 {
            let reply = Caller::new(&net, COORDINATOR, 10)
                .ask(&requests.next())
                .await;
            assert!(reply.is_accepted());
        }
        net.kill(COORDINATOR).await.unwrap();

        let client = Caller::new(&net, OTHER, 10);
        until!(net.metric(OTHER, "requests_pending").await == Some(3));
        let reply = client.ask(&requests.next()).await;
        reply.assert_busy("3 requests from this address are pending");
        net.spawn("signer-1").unwrap();
        until!(net.metric(OTHER, "requests_pending").await == Some(0));
        client
            .ask(&requests.next())
            .await
            .assert_busy("daily quota");
        assert!(
            Caller::new(&net, OTHER, 11)
                .ask(&requests.next())
                .await
                .is_accepted()
        );
    }
}
