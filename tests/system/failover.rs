//! Coordinators on PostgreSQL: two that share a database, and a store that moves there.

mod needs_postgres;
