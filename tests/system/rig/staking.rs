//! A staker's steps. A bond called `name` keeps its files as `<name>.draft`, `<name>.json`,
//! `<name>.funding` and `<name>.signed`.

use std::time::Duration;

use bitcoin::Amount;
use bitcoin::consensus::encode::serialize_hex;
use covenant_protocol::api::BondStatus;
use covenant_protocol::{Bond, Lock, Package, Request};
use covenant_staker::{Draft, Order, PackageFile, StakerError};
use serde_json::Value;

use super::{Net, VALIDATOR, key};

const STAKE: Amount = Amount::from_sat(10_000_000);

/// Returns `request` with another fee. That makes it another request, without a second draft.
pub(crate) fn with_fee(request: &Request, fee_sat: u32) -> Request {
    Request {
        fee_sat,
        ..request.clone()
    }
}

impl Net {
    /// Saves a draft for 0.1 btc from a confirmed coin as `<name>.draft`.
    pub(crate) async fn draft(&mut self, name: &str) -> Draft {
        let draft = self.faucet().draft(STAKE).await.unwrap();
        self.mine(1).await;
        draft.save(&self.path(&format!("{name}.draft"))).unwrap();
        draft
    }

    /// Saves a draft, and returns the request that [`Net::request_line`] would make from it.
    /// Nothing is sent.
    pub(crate) async fn request(&mut self, name: &str) -> Request {
        let draft = self.draft(name).await;
        let order = Order::new(key(1).public(), STAKE, Lock::Blocks(30));
        order.request(self.committee(), &draft).unwrap()
    }

    /// Returns the flags of `bond request` and `bond challenge` for the draft `name`.
    pub(crate) fn flags(name: &str, terms: &str) -> String {
        format!(
            "--validator {VALIDATOR} --amount 0.1btc {terms} --funding {name}.draft --out {name}.json --funding-out {name}.funding"
        )
    }

    /// Returns the command line that asks the coordinator for a bond of 30 blocks.
    pub(crate) fn request_line(name: &str) -> String {
        format!("bond request {}", Self::flags(name, "--lock-blocks 30"))
    }

    /// Returns the command line that asks for the same bond on Bitcoin, at the cost of `fee.key`.
    pub(crate) fn challenge_line(name: &str) -> String {
        let flags = Self::flags(name, "--lock-blocks 30");
        format!("bond challenge {flags} --fee-key-file fee.key")
    }

    /// Hands a request to the coordinator, and asserts that it is accepted and not signed yet.
    pub(crate) async fn submit_pending(&self, request: &Request) {
        let outcome = self
            .coordinator()
            .request(request, Duration::ZERO, |_| ())
            .await;
        assert!(
            matches!(outcome, Err(StakerError::Pending(_))),
            "{outcome:?}"
        );
    }

    /// Hands a request to the coordinator, and waits for its package.
    pub(crate) async fn package_for(&self, request: &Request) -> Package {
        let wait = Duration::from_secs(200);
        self.coordinator()
            .request(request, wait, |_| ())
            .await
            .unwrap()
    }

    /// Returns what the coordinator says of a request that it has accepted.
    pub(crate) async fn request_status(&self, request: &Request) -> BondStatus {
        self.coordinator().bond(request.id()).await.unwrap()
    }

    /// Saves a draft, and has the committee sign `<name>.json` for it.
    pub(crate) async fn presign(&mut self, name: &str, terms: &str) -> Value {
        self.draft(name).await;
        self.json(&format!("bond request {}", Self::flags(name, terms)))
            .await
    }

    /// Reads the bond in `<name>.json`.
    pub(crate) fn read_bond(&self, name: &str) -> Bond {
        let file = PackageFile::read(&self.path(&format!("{name}.json"))).unwrap();
        file.package.open().unwrap()
    }

    /// Signs `<name>.funding` as `<name>.signed`, as a wallet would.
    pub(crate) fn sign_funding(&mut self, name: &str) {
        let funding = Draft::read(&self.path(&format!("{name}.funding"))).unwrap();
        let signed = self.faucet().sign(&funding).unwrap();
        self.write_file(
            &format!("{name}.signed"),
            serialize_hex(signed.transaction()),
        );
    }

    /// Signs, sends and mines a bond's funding.
    pub(crate) async fn fund(&mut self, name: &str) {
        self.sign_funding(name);
        self.run(&format!("bond fund {name}.json {name}.signed"))
            .await
            .ok();
        self.mine(1).await;
    }

    /// Returns the state that `bond status` reports.
    pub(crate) async fn state(&self, name: &str) -> Value {
        self.json(&format!("bond status {name}.json")).await["state"].take()
    }

    /// Shows that a package works, by funding its bond and slashing it.
    pub(crate) async fn fund_and_slash(&mut self, name: &str) {
        self.fund(name).await;
        self.run(&format!("bond slash {name}.json --key-file validator.key"))
            .await
            .ok();
        self.mine(1).await;
        assert_eq!(self.state(name).await, "slashed");
    }

    /// Sends a coin to the wallet of `fee.key`. The coin is not mined yet.
    pub(crate) async fn pay_fee_key(&mut self, value: Amount) {
        let script = key(3).public().wallet_script();
        self.faucet().pay_to(script, value).await.unwrap();
    }
}
