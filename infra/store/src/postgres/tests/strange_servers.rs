//! Servers that do what PostgreSQL does not.

use std::path::Path;

use sqlx::{Connection, PgConnection};
use tokio::io::AsyncReadExt;
use tokio::net::TcpListener;

use super::ask;
use crate::postgres::lazy_pool;
use crate::postgres::message::{Message, read_body, send, tag};

/// Starts a server that answers one startup message with `reply`. Returns its port, and all that it
/// is sent after that.
async fn server_that_replies(reply: Vec<u8>) -> (u16, tokio::task::JoinHandle<Vec<u8>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let serving = tokio::spawn(async move {
        let (mut stream, _) = listener.accept().await.unwrap();
        read_body(&mut stream).await.unwrap();
        send(&mut stream, &reply).await.unwrap();
        let mut rest = Vec::new();
        _ = stream.read_to_end(&mut rest).await;
        rest
    });
    (port, serving)
}

async fn failure_with(reply: Vec<u8>, query: &str) -> (String, Vec<u8>) {
    let (port, serving) = server_that_replies(reply).await;
    let url = format!("postgres://u@127.0.0.1:{port}/db?sslmode=disable&password=&{query}");
    let error = ask(&url, "SELECT ''").await.unwrap_err();
    (error, serving.await.unwrap())
}

#[tokio::test]
async fn a_servers_text_is_escaped_whatever_its_encoding() {
    let body = b"SFATAL\0C28000\0Mno\n\x1b[2Jentry \xff\0\0";
    let (error, _) = failure_with(Message::new(tag::ERROR, body).encode(), "").await;
    assert!(error.ends_with("no\\n\\u{1b}[2Jentry \u{fffd}"), "{error}");
}

#[tokio::test]
async fn a_server_of_another_protocol_is_named_as_such() {
    let (error, _) = failure_with(b"HTTP/1.1 400 Bad Request\r\n\r\n".to_vec(), "").await;
    assert!(
        error.contains("does not answer as PostgreSQL does"),
        "{error}"
    );
}

#[tokio::test]
async fn a_host_that_the_password_file_does_not_list_is_sent_no_password() {
    let passfile = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&passfile, "listed:*:*:*:hunter2").unwrap();
    let query = format!(
        "host=unlisted,listed&hostaddr=127.0.0.1,127.0.0.1&passfile={}",
        passfile.path().display()
    );
    let asks_in_the_clear = Message::new(tag::AUTHENTICATION, [0, 0, 0, 3]);
    let (error, sent) = failure_with(asks_in_the_clear.encode(), &query).await;
    assert!(error.contains("no line of"), "{error}");
    assert!(sent.is_empty());

    std::fs::write(&passfile, "listed:*:*:*:hunter2\nunlisted:*:*:*:other").unwrap();
    let error = ask(&format!("postgres://?password=&{query}"), "SELECT ''").await;
    assert!(error.unwrap_err().contains("different passwords"));
}

#[tokio::test]
async fn a_host_that_may_be_part_of_a_password_is_not_named() {
    let (port, _serving) = server_that_replies(b"nonsense".to_vec()).await;
    let url = format!("postgres://127.0.0.1:{port}/rest@host/db?sslmode=disable");
    let error = ask(&url, "SELECT ''").await.unwrap_err();
    assert!(error.starts_with("db: host 1 of the URL: "), "{error}");
}

#[tokio::test]
async fn a_search_that_is_abandoned_is_taken_up_at_the_host_that_it_had_reached() {
    let dead = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let live = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let hosts = [&dead, &live].map(|listener| listener.local_addr().unwrap().to_string());
    let query = "sslmode=disable&target_session_attrs=primary&connect_timeout=600";
    let url = format!("postgres://u:p@{}/db?{query}", hosts.join(","));
    let pool = lazy_pool(&url, Path::new("db")).unwrap();
    let options = pool.connect_options();

    // The driver gives up while the first host is still being waited for.
    let (waiting, _) = tokio::select! {
        _ = PgConnection::connect_with(&options) => unreachable!("no host has answered"),
        accepted = dead.accept() => accepted.unwrap(),
    };
    drop(waiting);
    let (mut second, _) = live.accept().await.unwrap();
    let challenge = Message::new(tag::AUTHENTICATION, [0, 0, 0, 3]);
    send(&mut second, &challenge.encode()).await.unwrap();
    _ = second.read_to_end(&mut Vec::new()).await;

    tokio::select! {
        _ = PgConnection::connect_with(&options) => unreachable!("no host has answered"),
        _ = dead.accept() => panic!("the search has gone back to the dead host"),
        _ = live.accept() => {}
    }
}
