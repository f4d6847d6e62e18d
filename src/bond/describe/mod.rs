//! A bond's terms, verdict, deadline and status, in plain words and as JSON.

mod advice;
mod commands;
mod deadline;
mod status;
mod terms;

pub(super) use self::commands::Commands;
pub(super) use self::deadline::{countdown, deadline_without_node};
pub(super) use self::status::{status_at, status_with};
pub(super) use self::terms::{terms, verified};
