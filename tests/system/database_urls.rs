//! A coordinator's connection string is honoured or refused, and its password is never shown.

use covenant_devnet::free_port;
use tokio::process::Command;

use crate::rig::*;

const CONFIG: &str = "net/coordinator/coordinator.toml";

/// Sets `database` in the coordinator's config to `value`, which is TOML.
fn set_database(net: &Net, value: &str) {
    let config = net.read_text(CONFIG);
    let old = config.lines().find(|line| line.starts_with("database = "));
    net.edit(CONFIG, old.unwrap(), &format!("database = {value}"));
}

/// Prepares a command that opens the coordinator's database, and ends if that works.
fn back_up(net: &Net, out: &str) -> Command {
    net.command(&net.operate("coordinator", &format!("backup --out {out}")))
}

#[tokio::test]
async fn a_mistaken_connection_string_is_refused_by_name_without_its_password() {
    let net = Net::idle(2).await;
    let nobody = free_port().unwrap();
    let server = format!("postgres://hub:hunter2@{nobody}/bonds");
    for (value, cause) in [
        (
            r#""host=127.0.0.1 password=hunter2""#.to_owned(),
            "a postgres:// URL",
        ),
        (
            format!("{:?}", server.replace("postgres:", "postgress:")),
            "a postgres:// URL",
        ),
        (
            format!("{:?}", server.replace("://", ":/")),
            "a postgres:// URL",
        ),
        (server.clone(), "coordinator.toml: line "),
        (format!("[{server:?}]"), "coordinator.toml: line "),
        (format!(r#""{server}?ssl_mode=require""#), "write `sslmode`"),
        (format!(r#""{server}?sslmode=verify""#), "`sslmode` must be"),
        (
            format!(r#""{server}?channel_binding=require""#),
            "`channel_binding`",
        ),
        (format!("{server:?}"), "Connection refused"),
    ] {
        set_database(&net, &value);
        for command in ["run", "status", "backup --out copy"] {
            let ran = net.run(&net.operate("coordinator", command)).await;
            let said = format!("{}{}", ran.out, ran.err);
            assert!(
                said.contains(cause) && !said.contains("hunter2"),
                "{ran:#?}"
            );
        }
    }
    let misspelt = Ran::of(back_up(&net, "copy").env("PGSSLMODE", "verify")).await;
    misspelt.fails(1, "`PGSSLMODE` must be");

    let url = format!("postgres://hub@{nobody}/bonds?ssl_mode=require");
    let init = format!("coordinator init --dir hub --address 127.0.0.1:7400 --database {url}");
    net.run(&init).await.fails(1, "write `sslmode`");
    assert!(!net.path("hub/seed").exists());
}

mod needs_postgres {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn a_root_file_replaces_the_systems_roots_and_the_home_folder_is_read() {
        let net = Net::idle(2).await;
        let server = start_postgres();
        let password = "ALTER ROLE covenant PASSWORD 'hunter2'";
        let altered = server.psql().args([&server.url(), "-c", password]).output();
        assert!(altered.unwrap().status.success());
        let certify = |name: &str| rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
        let own = certify("127.0.0.1");
        server.write_file("server.crt", &own.cert.pem());
        server.write_file("server.key", &own.signing_key.serialize_pem());
        server.write_file("postgresql.auto.conf", "ssl = on");
        server.write_file("pg_hba.conf", "hostssl all all 127.0.0.1/32 scram-sha-256");
        assert!(server.control("stop"));
        assert!(server.control("start"));

        std::fs::create_dir_all(net.path("home/.postgresql")).unwrap();
        net.write_file("system.crt", own.cert.pem());
        net.write_file("other.crt", certify("other").cert.pem());
        // sqlx would log a line that is too short, password and all.
        net.write_file(
            "home/.pgpass",
            "127.0.0.1:hunter2\n127.0.0.1:*:*:covenant:hunter2\n",
        );
        let private = std::fs::Permissions::from_mode(0o600);
        std::fs::set_permissions(net.path("home/.pgpass"), private).unwrap();
        let connect = async |query: &str, out: &str| {
            set_database(&net, &format!(r#""{}?{query}""#, server.url()));
            let mut command = back_up(&net, out);
            command.env("HOME", net.path("home"));
            let ran = Ran::of(command.env("SSL_CERT_FILE", net.path("system.crt"))).await;
            assert!(!ran.err.contains("hunter2"), "{ran:#?}");
            ran
        };

        connect("sslrootcert=system", "a").await.ok();
        for mode in ["require", "verify-ca", "verify-full"] {
            let query = format!("sslmode={mode}&sslrootcert=other.crt");
            connect(&query, "b").await.fails(1, "not signed by");
        }
        connect("sslmode=verify-full", "unstated").await.ok();
        connect("sslmode=verify-ca", "b")
            .await
            .fails(1, "root.crt does not exist");
        connect("sslmode=require", "b").await.ok();
        net.write_file("home/.postgresql/root.crt", net.read_text("other.crt"));
        connect("sslmode=require", "c")
            .await
            .fails(1, "not signed by");
        net.write_file("home/.postgresql/root.crt", own.cert.pem());
        connect("sslmode=verify-full", "c").await.ok();
    }
}
