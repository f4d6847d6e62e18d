//! A wallet of the net's node: Bitcoin Core's, or the embedded chain's imitation of it.

use bitcoin::{Address, Amount, OutPoint, ScriptBuf};
use covenant_chain::{ChainError, Node};
use serde_json::{Value, json};

use super::Net;

const PASSPHRASE: &str = "correct horse";

/// One loaded wallet.
pub(crate) struct TestWallet(Node);

impl TestWallet {
    /// Returns a client whose calls go to this wallet.
    pub(crate) fn node(&self) -> &Node {
        &self.0
    }

    pub(crate) async fn try_call(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<Value, ChainError> {
        self.node().call(method, params).await
    }

    pub(crate) async fn call(&self, method: &'static str, params: Value) -> Value {
        self.try_call(method, params).await.unwrap()
    }

    pub(crate) async fn new_address(&self) -> String {
        self.0.call("getnewaddress", json!([])).await.unwrap()
    }

    /// Returns the script of a new address of one of Core's address types.
    pub(crate) async fn new_script(&self, address_type: &str) -> ScriptBuf {
        let params = json!(["", address_type]);
        let address: Address<_> = self.0.call("getnewaddress", params).await.unwrap();
        address.assume_checked().script_pubkey()
    }

    /// Returns the key behind an address with its origin, as `[fingerprint/path]key`.
    pub(crate) async fn key_of(&self, address: &str) -> String {
        let info = self.call("getaddressinfo", json!([address])).await;
        let descriptor = info["desc"].as_str().unwrap();
        descriptor.split(['(', ')']).nth(1).unwrap().to_owned()
    }

    /// Returns the key of a new address with its origin.
    pub(crate) async fn new_key(&self) -> String {
        self.key_of(&self.new_address().await).await
    }

    /// Returns the locked coins, sorted.
    pub(crate) async fn locked_coins(&self) -> Vec<OutPoint> {
        self.list_coins("listlockunspent", json!([])).await
    }

    /// Returns the coins that are neither spent nor locked, confirmed or not, sorted.
    pub(crate) async fn free_coins(&self) -> Vec<OutPoint> {
        self.list_coins("listunspent", json!([0])).await
    }

    async fn list_coins(&self, method: &'static str, params: Value) -> Vec<OutPoint> {
        let listed: Vec<Value> = self.0.call(method, params).await.unwrap();
        let mut coins = Vec::new();
        for coin in listed {
            let text = format!("{}:{}", coin["txid"].as_str().unwrap(), coin["vout"]);
            coins.push(text.parse().unwrap());
        }
        coins.sort();
        coins
    }

    pub(crate) async fn balance(&self) -> Amount {
        let btc = self.0.call("getbalance", json!([])).await.unwrap();
        Amount::from_btc(btc).unwrap()
    }

    /// Signs a PSBT in base64, and returns the wallet's whole reply.
    pub(crate) async fn sign(&self, psbt: &str) -> Value {
        self.call("walletprocesspsbt", json!([psbt.trim()])).await
    }

    /// Says whether the node can be told which version of PSBT to write. One that cannot writes
    /// version 0.
    pub(crate) async fn takes_psbt_version(&self) -> bool {
        let help = self.try_call("help", json!(["walletcreatefundedpsbt"]));
        let help = help.await.unwrap_or_default();
        help.as_str().unwrap_or_default().contains("psbt_version")
    }

    /// Drafts a payment to the wallet itself as a PSBT of version 0, and returns the whole reply.
    /// The rate is 5 sat/vB, unless `options` names one.
    pub(crate) async fn draft(&self, amount_sat: u64, options: Value) -> Value {
        self.draft_in_version(amount_sat, options, 0).await
    }

    pub(crate) async fn draft_in_version(
        &self,
        amount_sat: u64,
        mut options: Value,
        psbt_version: u32,
    ) -> Value {
        if options["fee_rate"].is_null() {
            options["fee_rate"] = json!(5);
        }
        let amount_btc = Amount::from_sat(amount_sat).to_btc();
        let outputs = json!([{self.new_address().await: amount_btc}]);
        let mut params = vec![json!([]), outputs, json!(0), options];
        if self.takes_psbt_version().await {
            // The two parameters before it, `bip32derivs` and `version`, keep their defaults.
            params.extend([json!(true), json!(2), json!(psbt_version)]);
        }
        self.call("walletcreatefundedpsbt", params.into()).await
    }

    /// Lets an encrypted wallet sign for an hour.
    pub(crate) async fn unlock(&self) {
        self.call("walletpassphrase", json!([PASSPHRASE, 3_600]))
            .await;
    }

    pub(crate) async fn lock(&self) {
        self.call("walletlock", json!([])).await;
    }

    /// Unloads and loads the wallet, which then has forgotten what a restart of the node loses.
    pub(crate) async fn reload(&self) {
        let name = self.call("getwalletinfo", json!([])).await["walletname"].take();
        self.call("unloadwallet", json!([name])).await;
        self.call("loadwallet", json!([name])).await;
    }
}

impl Net {
    /// Creates a wallet with one confirmed P2WPKH coin for each of `coins_sat`.
    pub(crate) async fn wallet(&mut self, name: &str, coins_sat: &[u64]) -> TestWallet {
        self.rpc("createwallet", json!([name])).await;
        self.fill_wallet(name, coins_sat).await
    }

    /// Creates such a wallet with a passphrase. It is locked.
    pub(crate) async fn encrypted_wallet(&mut self, name: &str, coins_sat: &[u64]) -> TestWallet {
        self.rpc("createwallet", json!([name, false, false, PASSPHRASE]))
            .await;
        self.fill_wallet(name, coins_sat).await
    }

    async fn fill_wallet(&mut self, name: &str, coins_sat: &[u64]) -> TestWallet {
        let wallet = TestWallet(self.node().wallet(name));
        let mut outputs = Vec::new();
        for &coin_sat in coins_sat {
            outputs.push(bitcoin::TxOut {
                value: Amount::from_sat(coin_sat),
                script_pubkey: wallet.new_script("bech32").await,
            });
        }
        if !outputs.is_empty() {
            self.faucet().pay(outputs).await.unwrap();
            self.mine(1).await;
        }
        wallet
    }

    /// Creates a wallet without private keys, and without descriptors.
    pub(crate) async fn empty_watch_only(&self, name: &str) -> TestWallet {
        self.rpc("createwallet", json!([name, true])).await;
        TestWallet(self.node().wallet(name))
    }

    /// Creates a wallet with the descriptors of `signer`, but without its private keys.
    pub(crate) async fn watch_only(&self, name: &str, signer: &TestWallet) -> TestWallet {
        let listed = signer.call("listdescriptors", json!([])).await;
        let mut requests = Vec::new();
        for entry in listed["descriptors"].as_array().unwrap() {
            requests.push(json!({
                "desc": entry["desc"], "active": true, "internal": entry["internal"],
                "range": entry["range"], "timestamp": 0,
            }));
        }
        let wallet = self.empty_watch_only(name).await;
        let results = wallet.call("importdescriptors", json!([requests])).await;
        for result in results.as_array().unwrap() {
            assert_eq!(result["success"], true, "{result}");
        }
        wallet
    }

    /// Sends a coin to a new address of one of Core's address types. The coin is not mined yet.
    pub(crate) async fn pay_wallet(
        &mut self,
        wallet: &TestWallet,
        address_type: &str,
        amount_sat: u64,
    ) -> OutPoint {
        let script = wallet.new_script(address_type).await;
        let paid = self.faucet().pay_to(script, Amount::from_sat(amount_sat));
        paid.await.unwrap().outpoint
    }
}
