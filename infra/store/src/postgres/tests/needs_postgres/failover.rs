//! A pool follows its primary to another host.

use std::path::Path;
use std::time::Duration;

use sqlx::postgres::PgListener;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::start_server;
use crate::postgres::{MAX_CONNECTIONS, lazy_pool};

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn once_another_primary_is_found_every_connection_leaves_the_former() {
    let old = start_server();
    let new = old.start_standby();
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", old.port(), new.port());
    let url = format!("postgres://covenant@{hosts}/postgres?target_session_attrs=read-write");
    let pool = lazy_pool(&url, Path::new("db")).unwrap();
    let mut held = pool.acquire().await.unwrap().detach();
    let mut listener = PgListener::connect_with(&pool).await.unwrap();
    listener.listen("news").await.unwrap();

    // The former primary stays up, and closes no connection.
    let demote = "ALTER ROLE covenant SET default_transaction_read_only = on";
    assert!(new.control("promote"));
    sqlx::query(demote).execute(&mut held).await.unwrap();

    let port = sqlx::query_scalar::<_, i32>("SELECT inet_server_port()");
    assert_eq!(port.fetch_one(&pool).await.unwrap(), i32::from(new.port()));
    assert!(sqlx::query("SELECT 1").execute(&mut held).await.is_err());
    let hearing = async {
        // This returns nothing once the listener has lost its connection and has made another.
        assert!(listener.try_recv().await.unwrap().is_none());
        sqlx::query("NOTIFY news").execute(&pool).await.unwrap();
        listener.recv().await.unwrap()
    };
    let heard = tokio::time::timeout(Duration::from_secs(60), hearing).await;
    assert_eq!(heard.unwrap().channel(), "news");
}

/// Starts a relay to `port`, and returns its own. Once `is_cut` is set, it carries nothing more and
/// closes nothing, like a network in which the host has vanished.
async fn relay_to(port: u16, is_cut: watch::Receiver<bool>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let own_port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let mut is_cut = is_cut.clone();
            tokio::spawn(async move {
                let mut server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
                tokio::select! {
                    biased;
                    _ = is_cut.wait_for(|&is_cut| is_cut) => {}
                    _ = tokio::io::copy_bidirectional(&mut client, &mut server) => return,
                }
                std::future::pending::<()>().await;
            });
        }
    });
    own_port
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_pool_that_is_full_of_connections_to_a_vanished_host_finds_the_next() {
    let old = start_server();
    let new = start_server();
    let (cut, is_cut) = watch::channel(false);
    let relay = relay_to(old.port(), is_cut).await;
    let hosts = format!("127.0.0.1:{relay},127.0.0.1:{}", new.port());
    let query = "target_session_attrs=primary&connect_timeout=2";
    let url = format!("postgres://covenant@{hosts}/postgres?{query}");
    let pool = lazy_pool(&url, Path::new("db")).unwrap();
    let mut connections = Vec::new();
    for _ in 0..MAX_CONNECTIONS {
        connections.push(pool.acquire().await.unwrap());
    }

    cut.send_replace(true);
    drop(connections);
    let port = sqlx::query_scalar::<_, i32>("SELECT inet_server_port()");
    assert_eq!(port.fetch_one(&pool).await.unwrap(), i32::from(new.port()));
}
