//! URLs against real servers, with `psql` as the judge.

use std::os::unix::fs::PermissionsExt;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use super::start_server;
use crate::postgres::tests::ask;
use crate::scratch::Postgres;

/// Tells sessions apart by all that a URL can choose.
const DESCRIBE_SESSION: &str = "SELECT concat_ws(' ', current_setting('port'), current_user,
     current_database(), inet_client_addr(), version, client_dn, current_setting('work_mem'))
     FROM pg_stat_ssl WHERE pid = pg_backend_pid()";

const ENCODED_PASSWORD: &str = "p%40s%2Fs%23w%25rd%3A%3F+";
const MAKE_USERS: &str = "CREATE ROLE scram LOGIN PASSWORD 'p@s/s#w%rd:?+';
     CREATE ROLE clear LOGIN PASSWORD 'p@s/s#w%rd:?+';
     SET password_encryption = md5; CREATE ROLE hashed LOGIN PASSWORD 'p@s/s#w%rd:?+';
     CREATE ROLE with_tls LOGIN; CREATE ROLE without_tls LOGIN; CREATE ROLE certified LOGIN";
const ACCESS_RULES: &str = "local all all trust
     host all,replication covenant 127.0.0.1/32 trust
     host all scram 127.0.0.1/32 scram-sha-256
     host all clear 127.0.0.1/32 password
     host all hashed 127.0.0.1/32 md5
     hostssl all with_tls 127.0.0.1/32 trust
     hostnossl all without_tls 127.0.0.1/32 trust
     hostssl all certified 127.0.0.1/32 cert";

type Authority = CertifiedIssuer<'static, KeyPair>;

fn parameters(name: &str) -> CertificateParams {
    let mut parameters = CertificateParams::new([name.to_owned()]).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters
}

fn authority(mut parameters: CertificateParams) -> Authority {
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
}

/// Returns a certificate for `name` and its key, both in PEM.
fn issue(name: &str, authority: &Authority) -> (String, String) {
    let key = KeyPair::generate().unwrap();
    let certificate = parameters(name).signed_by(&key, authority).unwrap();
    (certificate.pem(), key.serialize_pem())
}

/// A server with a user for each way to log in, and a folder for its clients' files.
struct Court {
    server: Postgres,
    files: TempDir,
}

impl Court {
    fn new() -> Self {
        let server = start_server();
        let made = server
            .psql()
            .args([&server.url(), "-c", MAKE_USERS])
            .output();
        assert!(made.unwrap().status.success());
        server.write_file("pg_hba.conf", ACCESS_RULES);
        let files = tempfile::tempdir().unwrap();
        let court = Self { server, files };
        court.restart();
        court
    }

    fn restart(&self) {
        assert!(self.server.control("stop"));
        assert!(self.server.control("start"));
    }

    /// Turns on TLS with this certificate and key. Clients' certificates must be by `root`.
    fn serve_tls(&self, certificate: &str, key: &str, root: &str) {
        self.server.write_file("server.crt", certificate);
        self.server.write_file("server.key", key);
        self.server.write_file("root.crt", root);
        self.server
            .write_file("postgresql.auto.conf", "ssl = on\nssl_ca_file = 'root.crt'");
        self.restart();
    }

    fn write(&self, name: &str, text: &str, mode: u32) {
        let path = self.files.path().join(name);
        std::fs::write(&path, text).unwrap();
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(mode)).unwrap();
    }

    /// Completes a URL in which words in capitals stand for what each run has anew.
    fn url(&self, pattern: &str) -> String {
        format!("postgres://{pattern}")
            .replace("SERVER", "127.0.0.1:PORT")
            .replace("PORT", &self.server.port().to_string())
            .replace("SECRET", ENCODED_PASSWORD)
            .replace("FILES", self.files.path().to_str().unwrap())
            .replace("SOCKETS", self.server.folder().to_str().unwrap())
    }

    /// Returns what `psql` gets from a URL, and what we get.
    async fn try_both(&self, pattern: &str) -> (Option<String>, Result<String, String>) {
        let url = self.url(pattern);
        let output = self
            .server
            .psql()
            .args([&url, "-c", DESCRIBE_SESSION])
            .output()
            .unwrap();
        let theirs = String::from_utf8(output.stdout).unwrap().trim().to_owned();
        let theirs = output.status.success().then_some(theirs);
        (theirs, ask(&url, DESCRIBE_SESSION).await)
    }

    /// Checks that we get the very session that `psql` gets.
    async fn both_connect(&self, patterns: &[&str]) {
        for pattern in patterns {
            let (theirs, ours) = self.try_both(pattern).await;
            assert_eq!(ours, Ok(theirs.expect(pattern)), "{pattern}");
        }
    }

    /// Checks that `psql` fails, and that we fail with the given words.
    async fn both_refuse(&self, cases: &[(&str, &str)]) {
        for (pattern, words) in cases {
            let (theirs, ours) = self.try_both(pattern).await;
            assert_eq!(theirs, None, "{pattern}");
            let error = ours.expect_err(pattern);
            assert!(error.contains(words), "{pattern}: {error}");
        }
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn hosts_users_and_passwords_mean_what_they_mean_to_psql() {
    let court = Court::new();
    let line = "127.0.0.1:*:postgres:scram:p@s/s#w%rd\\:?+\r\n";
    court.write("private", line, 0o600);
    court.write("public", line, 0o644);
    court
        .both_connect(&[
            "scram:SECRET@SERVER/postgres",
            "clear:SECRET@SERVER/postgres",
            "hashed:SECRET@SERVER/postgres",
            "SERVER?dbname=postgres&user=scram&password=SECRET",
            "scram@SERVER/postgres?passfile=FILES/private",
            "covenant@localhost:PORT/template1?options=-c%20work_mem%3D7MB",
            "covenant@unresolved.invalid:PORT/postgres?hostaddr=127.0.0.1",
            "/postgres?host=SOCKETS&port=PORT&user=scram&sslmode=verify-full",
            "/postgres?host=FILES,127.0.0.1&port=PORT&user=covenant",
            "covenant@SERVER/postgres?keepalives_idle=9&keepalives_interval=3&keepalives_count=2",
            "covenant@SERVER/postgres?tcp_user_timeout=9000&gssencmode=disable&connect_timeout=9",
        ])
        .await;
    court
        .both_refuse(&[
            (
                "scram:wrong@SERVER/postgres",
                "password authentication failed",
            ),
            ("scram@SERVER/postgres?passfile=FILES/public", "mode 600"),
            ("clear@SERVER/postgres?passfile=FILES/private", "no line of"),
            ("covenant@SERVER", "database \"covenant\" does not exist"),
            (
                "covenant@SERVER/postgres?sslmode=require",
                "does not offer TLS",
            ),
            ("covenant@SERVER/postgres?ssl_mode=disable", "`ssl_mode`"),
            ("covenant@SERVER/postgres?sslmode=DISABLE", "`sslmode`"),
            (
                "covenant@SERVER/postgres?channel_binding=require",
                "`channel_binding`",
            ),
            // The second host would let anyone in, but a refusal ends the search.
            (
                "scram:wrong@/postgres?host=127.0.0.1,SOCKETS&port=PORT",
                "authentication failed",
            ),
        ])
        .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn ssl_modes_and_certificates_mean_what_they_mean_to_psql() {
    let court = Court::new();
    let root = authority(parameters("root"));
    let (certificate, key) = issue("localhost", &root);
    court.serve_tls(&certificate, &key, &root.pem());
    court.write("root", &root.pem(), 0o644);
    court.write("other", &authority(parameters("other")).pem(), 0o644);
    court.write("junk", "junk", 0o644);
    let (certificate, key) = issue("certified", &root);
    court.write("crt", &certificate, 0o644);
    court.write("key", &key, 0o600);
    court.write("public-key", &key, 0o644);
    court
        .both_connect(&[
            "scram:SECRET@SERVER/postgres",
            "covenant@SERVER/postgres?sslmode=disable",
            "covenant@SERVER/postgres?sslmode=allow",
            "with_tls@SERVER/postgres?sslmode=allow",
            "without_tls@SERVER/postgres?sslmode=prefer",
            "covenant@SERVER/postgres?sslmode=prefer&sslrootcert=FILES/other",
            "covenant@SERVER/postgres?ssl=true&ssl_max_protocol_version=TLSv1.2",
            "covenant@SERVER/postgres?sslmode=require&sslrootcert=FILES/root",
            "covenant@SERVER/postgres?sslmode=require&sslrootcert=FILES/absent",
            "covenant@SERVER/postgres?sslmode=verify-ca&sslrootcert=FILES/root",
            "covenant@localhost:PORT/postgres?sslmode=verify-full&sslrootcert=FILES/root",
            "certified@SERVER/postgres?sslcert=FILES/crt&sslkey=FILES/key",
        ])
        .await;
    court
        .both_refuse(&[
            ("with_tls@SERVER/postgres?sslmode=disable", "pg_hba.conf"),
            ("without_tls@SERVER/postgres?sslmode=require", "pg_hba.conf"),
            (
                "covenant@SERVER/postgres?sslmode=require&sslrootcert=FILES/other",
                "not signed by",
            ),
            (
                "covenant@SERVER/postgres?sslmode=require&sslrootcert=FILES/junk",
                "no usable",
            ),
            (
                "covenant@SERVER/postgres?sslmode=verify-ca&sslrootcert=FILES/absent",
                "does not exist",
            ),
            (
                "covenant@SERVER/postgres?sslmode=verify-full&sslrootcert=FILES/root",
                "subjectAltName",
            ),
            (
                "certified@SERVER/postgres?ssl=true&sslcert=FILES/crt&sslkey=FILES/public-key",
                "mode 600",
            ),
        ])
        .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_self_signed_certificate_is_its_own_root_until_it_expires() {
    let court = Court::new();
    let trusting = "covenant@localhost:PORT/postgres?sslmode=verify-full&sslrootcert=FILES/root";
    let serve = |own: &Authority| {
        court.serve_tls(&own.pem(), &own.key().serialize_pem(), &own.pem());
        court.write("root", &own.pem(), 0o644);
    };
    serve(&authority(parameters("localhost")));
    court.both_connect(&[trusting]).await;

    court.write("root", &authority(parameters("localhost")).pem(), 0o644);
    court.both_refuse(&[(trusting, "not signed by")]).await;

    let mut expired = parameters("localhost");
    expired.not_after = rcgen::date_time_ymd(2001, 1, 1);
    serve(&authority(expired));
    court.both_refuse(&[(trusting, "expired")]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn each_target_finds_the_server_that_psql_finds() {
    let court = Court::new();
    let standby = court.server.start_standby();
    let standby = format!("127.0.0.1:{}", standby.port());
    let pattern = |hosts: &str, target: &str| {
        format!("scram:SECRET@{hosts}/postgres?target_session_attrs={target}")
    };
    for target in [
        "any",
        "read-write",
        "read-only",
        "primary",
        "standby",
        "prefer-standby",
    ] {
        let standby_first = pattern(&format!("{standby},SERVER"), target);
        let standby_last = pattern(&format!("SERVER,{standby}"), target);
        court.both_connect(&[&standby_first, &standby_last]).await;
    }
    court
        .both_connect(&[&pattern("SERVER", "prefer-standby")])
        .await;
    court
        .both_refuse(&[
            (&pattern("SERVER", "standby"), "is not a standby"),
            (&pattern(&standby, "read-write"), "is read-only"),
        ])
        .await;

    // The system accepts connections for this listener, and nothing ever answers them.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let hosts = format!("{},SERVER", silent.local_addr().unwrap());
    court
        .both_connect(&[&pattern(&hosts, "any&connect_timeout=2")])
        .await;
}
