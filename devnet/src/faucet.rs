//! A throwaway key with freshly mined regtest coins.

use bitcoin::{Amount, BlockHash, FeeRate, OutPoint, Psbt, ScriptBuf, Transaction, TxOut, Txid};
use covenant_chain::{ChainError, Coin, Node, fees, spend};
use covenant_protocol::{IdentityKey, PublicKey};
use covenant_staker::{Draft, Signed};
use serde_json::json;

use crate::DevnetError;

/// High enough for any regtest node's relay floor in a test.
const FEE_RATE: FeeRate = FeeRate::from_sat_per_vb_u32(20);

/// A random key, and its secret bytes.
pub fn new_key() -> (IdentityKey, [u8; 32]) {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).expect("the system has randomness");
    (
        IdentityKey::from_bytes(&bytes)
            .expect("32 random bytes are a key, but for a chance of 2^-128"),
        bytes,
    )
}

pub(crate) async fn mine(node: &Node, blocks: u32) -> Result<(), ChainError> {
    let address = new_key().0.public().wallet_address(node.network());
    node.call::<Vec<BlockHash>>("generatetoaddress", json!([blocks, address]))
        .await
        .map(drop)
}

/// Pays for whatever a devnet, a demo or a test needs.
pub struct Faucet {
    node: Node,
    key: IdentityKey,
    coin: Coin,
}

impl Faucet {
    /// Mines a coin to a new key, and a hundred blocks to mature it.
    pub async fn new(node: Node) -> Result<Self, DevnetError> {
        let (key, _) = new_key();
        let address = key.public().wallet_address(node.network());
        node.call::<Vec<BlockHash>>("generatetoaddress", json!([1, address]))
            .await?;
        let found = node
            .scan(&[address.script_pubkey()])
            .await?
            .pop()
            .ok_or(DevnetError::RewardSpent)?;
        let faucet = Self {
            node,
            key,
            coin: Coin {
                outpoint: found.outpoint,
                value: found.output.value,
            },
        };
        faucet.mine(100).await?;
        Ok(faucet)
    }

    /// Mines `blocks` blocks, paying nobody who matters.
    pub async fn mine(&self, blocks: u32) -> Result<(), ChainError> {
        mine(&self.node, blocks).await
    }

    /// What is left.
    pub fn balance(&self) -> Amount {
        self.coin.value
    }

    /// The faucet's key.
    pub fn key(&self) -> PublicKey {
        self.key.public()
    }

    /// Sends one transaction with `outputs`, and then its change.
    pub async fn pay(&mut self, outputs: Vec<TxOut>) -> Result<Txid, DevnetError> {
        let tx = self.with_change(self.coin, outputs)?;
        let txid = self.node.broadcast(&tx).await?;
        let (vout, change) = (0..).zip(&tx.output).last().expect("the change is there");
        self.coin = Coin {
            outpoint: OutPoint::new(txid, vout),
            value: change.value,
        };
        Ok(txid)
    }

    /// Sends `value` to `script`, and returns the new coin.
    pub async fn pay_to(
        &mut self,
        script_pubkey: ScriptBuf,
        value: Amount,
    ) -> Result<Coin, DevnetError> {
        let txid = self
            .pay(vec![TxOut {
                value,
                script_pubkey,
            }])
            .await?;
        Ok(Coin {
            outpoint: OutPoint::new(txid, 0),
            value,
        })
    }

    fn with_change(&self, coin: Coin, mut outputs: Vec<TxOut>) -> Result<Transaction, DevnetError> {
        let paid: Amount = outputs.iter().map(|output| output.value).sum();
        let last = outputs.len();
        outputs.push(TxOut {
            value: Amount::ZERO,
            script_pubkey: self.key.public().wallet_script(),
        });
        let fee = fees::fee(FEE_RATE, fees::key_spend_weight(1, &outputs));
        outputs[last].value = coin
            .value
            .checked_sub(paid + fee)
            .ok_or(DevnetError::RewardSpent)?;
        Ok(spend(&self.key, &[coin], outputs))
    }

    /// Sets a coin aside and drafts from it, as a staker's wallet would. The coin is not mined yet.
    pub async fn draft(&mut self, stake: Amount) -> Result<Draft, DevnetError> {
        let script_pubkey = self.key.public().wallet_script();
        let coin = self
            .pay_to(script_pubkey.clone(), stake + Amount::from_sat(20_000))
            .await?;
        let mut tx = self.with_change(
            coin,
            vec![TxOut {
                value: stake,
                script_pubkey: script_pubkey.clone(),
            }],
        )?;
        tx.input[0].witness.clear();
        let mut psbt = Psbt::from_unsigned_tx(tx).expect("the witness is cleared");
        psbt.inputs[0].witness_utxo = Some(TxOut {
            value: coin.value,
            script_pubkey,
        });
        Ok(Draft::parse(psbt.to_string().as_bytes())?)
    }

    /// Signs a funding PSBT that came from [`Self::draft`].
    pub fn sign(&self, funding: &Draft) -> Option<Signed> {
        let psbt: Psbt = funding.to_base64().parse().ok()?;
        let spent: Vec<_> = psbt
            .inputs
            .into_iter()
            .filter_map(|input| input.witness_utxo)
            .collect();
        self.key
            .sign_wallet_inputs(psbt.unsigned_tx, &spent)
            .map(Signed::from)
    }
}
