//! Each of these tests starts PostgreSQL servers of its own.

mod failover;
mod urls;

use crate::scratch::Postgres;

fn start_server() -> Postgres {
    Postgres::start().expect("this test needs PostgreSQL: initdb is not installed")
}
