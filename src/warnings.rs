//! The warnings of one command. A person sees each at once, and a program finds all in the reply.

use std::sync::{Mutex, PoisonError};

use covenant_staker::workflow::Warning;
use serde::Serialize;
use serde_json::{Value, json};

use crate::escape;
use crate::output::note;

/// A warning as it stands in JSON.
#[derive(PartialEq, Eq, Serialize)]
struct Given {
    tag: &'static str,
    message: String,
}

/// A process runs one command, so these are that command's.
static GIVEN: Mutex<Vec<Given>> = Mutex::new(Vec::new());

/// Prints `warning` on standard error, unless this command has done so already.
pub(crate) fn give(warning: &dyn Warning) {
    let warning = Given {
        tag: warning.tag(),
        message: escape::line(&warning.to_string()),
    };
    let mut given = GIVEN.lock().unwrap_or_else(PoisonError::into_inner);
    if !given.contains(&warning) {
        note(format_args!("Warning: {}", warning.message));
        given.push(warning);
    }
}

/// Adds the key `warnings` to a reply that is an object, if any were given.
pub(crate) fn add_to(reply: &mut Value) {
    let given = GIVEN.lock().unwrap_or_else(PoisonError::into_inner);
    if let Value::Object(fields) = reply
        && !given.is_empty()
    {
        fields.insert("warnings".to_owned(), json!(*given));
    }
}
