//! What URLs, variables and password files mean. The expected values are from libpq's manual.

use std::time::Duration;

use crate::postgres::parameters::{PARAMETERS, Support};
use crate::postgres::passfile::look_up;
use crate::postgres::settings::{Host, Place, Settings, SslMode, Target};
use crate::postgres::url::UrlError;

fn read_in(url: &str, variables: &[(&str, &str)]) -> Result<Settings, UrlError> {
    let environment = |wanted: &str| {
        let (_, value) = variables.iter().find(|(name, _)| *name == wanted)?;
        Some((*value).to_owned())
    };
    Settings::read(url, &environment, "me")
}

fn read(url: &str) -> Settings {
    read_in(url, &[]).unwrap()
}

fn refusal(url: &str, variables: &[(&str, &str)]) -> String {
    let Err(error) = read_in(url, variables) else {
        panic!("{url} is taken");
    };
    error.to_string()
}

fn named(name: &str, port: u16) -> Host {
    let place = Place::Name(name.to_owned());
    Host { place, port }
}

#[test]
fn every_part_of_a_url_may_be_left_out() {
    let settings = read("postgresql://");
    assert_eq!(settings.hosts[0].place, Place::DefaultSocket);
    assert_eq!(settings.hosts[0].port, 5432);
    assert_eq!(settings.user, "me");
    assert_eq!(settings.database, "me");
    assert_eq!(settings.target, Target::Any);
    assert_eq!(settings.tls.mode, SslMode::Prefer);
    assert_eq!(read("postgresql://other@").database, "other");
}

#[test]
fn hosts_are_listed_before_the_path_or_in_parameters() {
    let hosts = |url| read(url).hosts;
    let listed = [named("a", 1), named("2001:db8::1", 2), named("c", 5432)];
    assert_eq!(hosts("postgres://a:1,[2001:db8::1]:2,c/db"), listed);
    assert_eq!(
        hosts("postgres:///db?host=a,2001:db8::1,c&port=1,2,"),
        listed
    );
    assert_eq!(
        hosts("postgres://x:9?host=a,b&port=7"),
        [named("a", 7), named("b", 7)]
    );
    for url in ["postgres://%2Frun%2Fpg/db", "postgres:///db?host=/run/pg"] {
        assert_eq!(hosts(url)[0].place, Place::Socket("/run/pg".into()));
    }
    let address = "192.0.2.1".parse().unwrap();
    let pinned = Place::Address(address, Some("a".to_owned()));
    assert_eq!(hosts("postgres://a?hostaddr=192.0.2.1")[0].place, pinned);
}

#[test]
fn only_percent_signs_encode_and_the_last_value_counts() {
    let settings = read("postgres://a%40b:p%40s%2Fs#w?d:+@h/my%20db?options=-c%20x%3D1+2&");
    assert_eq!(settings.user, "a@b");
    assert_eq!(settings.password.as_deref(), Some("p@s/s#w?d:+"));
    assert_eq!(settings.database, "my db");
    assert_eq!(settings.options.as_deref(), Some("-c x=1+2"));
    assert_eq!(read("postgres://a@h/db?user=b&user=c").user, "c");
}

#[test]
fn a_variable_fills_in_only_what_the_url_leaves_out() {
    let variables = [
        ("PGHOST", "a,b"),
        ("PGPORT", "7"),
        ("PGUSER", "u"),
        ("PGREQUIRESSL", "1"),
        ("PGTARGETSESSIONATTRS", "primary"),
    ];
    let settings = read_in("postgres://", &variables).unwrap();
    assert_eq!(settings.hosts, [named("a", 7), named("b", 7)]);
    assert_eq!(settings.tls.mode, SslMode::Require);
    assert_eq!(settings.target, Target::Primary);

    let settings = read_in("postgres://v@c?sslmode=disable", &variables).unwrap();
    assert_eq!(settings.hosts, [named("c", 7)]);
    assert_eq!(settings.user, "v");
    assert_eq!(settings.tls.mode, SslMode::Disable);
}

#[test]
fn older_spellings_and_the_systems_roots_set_the_ssl_mode() {
    let mode = |query| read(&format!("postgres://h?{query}")).tls.mode;
    assert_eq!(mode("ssl=true"), SslMode::Require);
    assert_eq!(mode("requiressl=1"), SslMode::Require);
    assert_eq!(mode("sslrootcert=system"), SslMode::VerifyFull);
}

#[test]
fn a_host_is_given_up_on_after_two_seconds_at_the_least_and_five_by_default() {
    let timeout = |query| read(&format!("postgres://h?{query}")).connect_timeout;
    assert_eq!(timeout("connect_timeout=1"), Duration::from_secs(2));
    assert_eq!(timeout("connect_timeout=30"), Duration::from_secs(30));
    assert_eq!(timeout("connect_timeout=0"), Duration::from_secs(5));
}

#[test]
fn what_is_misspelt_invalid_or_unsupported_is_refused_by_name() {
    for (query, name) in [
        ("ssl_mode=require", "`ssl_mode`; write `sslmode`"),
        ("password=x&ssl-root-cert=a", "write `sslrootcert`"),
        ("sslmod=require", "`sslmod`"),
        ("options=-ca&options=-cb", "`options` is given twice"),
        ("ssl=false", "`ssl`"),
        ("sslmode=verify_full", "`sslmode` must be"),
        ("sslmode=", "`sslmode` must be"),
        (
            "sslmode=require&sslrootcert=system",
            "`sslmode` must be verify-full",
        ),
        ("target_session_attrs=master", "`target_session_attrs`"),
        ("connect_timeout=5s", "`connect_timeout`"),
        ("port=1,2", "`port`"),
        ("port=65536", "`port`"),
        ("hostaddr=db", "`hostaddr`"),
        ("hostaddr=::1,::2", "`hostaddr`"),
        ("host=&hostaddr=::1&sslmode=verify-full", "`host`"),
        (
            "ssl_max_protocol_version=TLSv1.1",
            "`ssl_max_protocol_version`",
        ),
    ] {
        let text = refusal(&format!("postgres://h/db?{query}"), &[]);
        assert!(text.contains(name), "{query}: {text}");
    }
    assert!(refusal("postgres://h", &[("PGSSLMODE", "verify")]).contains("`PGSSLMODE`"));
    assert!(refusal("postgres://h?options=-ca", &[("PGOPTIONS", "-cb")]).contains("PGOPTIONS"));
    assert!(refusal("postgres://h", &[("PGPORT", "x")]).contains("`PGPORT`"));
}

#[test]
fn no_unsupported_parameter_or_variable_is_dropped_in_silence() {
    for parameter in PARAMETERS {
        if matches!(parameter.support, Support::Full | Support::NoEffect) {
            continue;
        }
        let url = format!("postgres://h?{}=require", parameter.name);
        assert!(refusal(&url, &[]).contains(parameter.name));
        if let Some(variable) = parameter.variable {
            assert!(refusal("postgres://h", &[(variable, "require")]).contains(variable));
        }
    }
}

#[test]
fn no_refusal_repeats_part_of_a_password() {
    for url in [
        "postgress://u:hunter2@h",
        "host=h password=hunter2",
        "postgres://u:hunter2",
        "postgres://u:a@hunter2@h/db",
        "postgres://u:hunter2/a@h/db",
        "postgres://u:a@b?hunter2@h/db",
        "postgres://u:1/a?hunter2=b@h/db",
        "postgres://u:%hunter2@h/db",
        "postgres://u:hunter2%00@h/db",
        "postgres://h?password=a@hunter2",
        "postgres://h/db?password=a&hunter2=b",
        "postgres://h/db?password=a&hunter2",
        "postgres://h/db?password=hunter2==",
        "postgres://h/db&password=hunter2",
        "postgres://h/db password=hunter2",
        "postgres://h/db?sslmode=require?password=hunter2",
        "postgres://h/db?pwd=hunter2",
        "postgres://h/db?sslpassword=hunter2",
        "postgres://h/db?sslkey=-----BEGIN%20hunter2",
    ] {
        let text = refusal(url, &[]);
        assert!(!text.contains("hunter2"), "{text}");
    }
}

#[test]
fn the_first_matching_line_of_a_password_file_counts() {
    let file = "\u{feff}a:1:db:u:first\r\n\
        #b:1:db:u:comment\n\
        malformed\n\
        \\:\\:1:*:db:u:with\\:colon\\\\:ignored\n\
        \\*:1:db:u:star\n\
        c:1:db:u:\n\
        *:1:*:u:any host";
    let password = |host, user| look_up(file, [host, "1", "db", user]);
    assert_eq!(password("a", "u").unwrap(), "first");
    assert_eq!(password("#b", "u").unwrap(), "any host");
    assert_eq!(password("::1", "u").unwrap(), "with:colon\\");
    assert_eq!(password("c", "u"), None);
    assert_eq!(password("a", "v"), None);
}
