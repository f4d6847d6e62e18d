//! The test rig: a devnet of real processes, and the steps that several tests share.
//!
//! Most tests start a [`Net`]. Its methods are spread over the files here by subject.

mod bitcoin;
mod breakpoint;
mod browser;
mod command;
mod daemons;
mod gadget;
mod gateway;
mod load;
mod mining;
mod namespace;
mod needs;
mod net;
mod peered;
mod periods;
mod prometheus;
mod proxy;
mod puppets;
mod relay;
mod rpc_users;
mod sql;
mod staking;
mod wait;
mod wallet;

pub(crate) use self::bitcoin::Bitcoin;
pub(crate) use self::breakpoint::{BreakpointProxy, Moment, Resumption};
pub(crate) use self::browser::{Browser, Screen};
pub(crate) use self::command::{
    PROGRAM, Ran, covenant, read_devnet_manifest, read_serving_url, run_in, signal,
};
pub(crate) use self::daemons::{EVERY_ROLE, get};
pub(crate) use self::gadget::{
    assert_no_evidence, assert_not_final, ending, final_block, wait_for_votes,
};
pub(crate) use self::gateway::{GATEWAY_TOKEN, Gateway};
pub(crate) use self::load::Load;
pub(crate) use self::namespace::{in_namespace, run_script};
pub(crate) use self::needs::{has_swap, require_no_swap, require_program, start_postgres};
pub(crate) use self::net::{Net, VALIDATOR, address, key, members};
pub(crate) use self::peered::Miner;
pub(crate) use self::periods::{PERIOD, Periods, standing, stop_of};
pub(crate) use self::prometheus::Prometheus;
pub(crate) use self::proxy::{Call, Proxy, Reply};
pub(crate) use self::puppets::{PuppetCoordinator, PuppetSigner, commit_query, refusal_tag};
pub(crate) use self::relay::Relay;
pub(crate) use self::rpc_users::{rpc_login, rpc_user};
pub(crate) use self::sql::run_sql;
pub(crate) use self::staking::with_fee;
pub(crate) use self::wait::{until, until_some};
pub(crate) use self::wallet::TestWallet;
