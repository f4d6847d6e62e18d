//! Users of Bitcoin Core's RPC besides the cookie's, for tests of `rpcwhitelist`.

use bitcoin::hashes::{Hash, HashEngine, Hmac, HmacEngine, sha256};

const SALT: &str = "salt";
const PASSWORD: &str = "password";

/// Returns the flag that gives Core the user `name`.
pub(crate) fn rpc_user(name: &str) -> String {
    let mut engine = HmacEngine::<sha256::Hash>::new(SALT.as_bytes());
    engine.input(PASSWORD.as_bytes());
    format!("-rpcauth={name}:{SALT}${}", Hmac::from_engine(engine))
}

/// Returns the content of a cookie file for the user `name`.
pub(crate) fn rpc_login(name: &str) -> String {
    format!("{name}:{PASSWORD}")
}
