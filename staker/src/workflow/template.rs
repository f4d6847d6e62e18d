//! A bond with `OP_CHECKTEMPLATEVERIFY` in the committee's place.

use bitcoin::Network;
use covenant_chain::Node;
use covenant_protocol::ctv::Template;
use serde_json::{Value, json};

use super::WorkflowError;
use crate::Order;
use crate::rules::funding::check_lock_ahead;

/// Builds the bond for `order`. It binds only where [`check_enforced`] passes.
pub fn template(order: &Order, network: Network) -> Result<Template, WorkflowError> {
    let terms = order
        .template_terms(network)
        .ok_or(WorkflowError::FeeTooHigh)?;
    Ok(terms.template()?)
}

/// Checks that the node's chain enforces the opcode, and that the template's lock lies ahead.
pub async fn check_enforced(template: &Template, node: Option<&Node>) -> Result<(), WorkflowError> {
    let node = node.ok_or(WorkflowError::OpcodeUnchecked)?;
    let info: Value = node.call("getdeploymentinfo", json!([])).await?;
    if info["deployments"]["checktemplateverify"]["active"] != true {
        return Err(WorkflowError::OpcodeInactive);
    }
    let tip = node.info().await?.tip.height;
    check_lock_ahead(template.terms.lock, tip).map_err(|_| WorkflowError::LockPast(tip))
}
