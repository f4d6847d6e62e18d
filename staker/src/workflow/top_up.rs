//! An operator's payments into and out of a daemon's fee wallet.

use std::path::Path;

use bitcoin::{Amount, FeeRate, ScriptBuf, Transaction, TxOut};
use covenant_chain::Node;
use covenant_protocol::IdentityKey;

use super::fee_payer::SignedOrWritten;
use super::{
    FeeLimit, FeePayer, Observer, Sighting, Urgency, WorkflowError, WrittenPsbt, choose_rate,
    sighting,
};
use crate::node::fee_wallet::{Sweep, draft_top_up};
use crate::rules::fee_wallet::{TopUp, fee_of};
use crate::rules::status::spent_by;
use crate::{Payment, Signed};

/// Without `--psbt-out`, the name of a top-up's PSBT begins so.
const PSBT_STEM: &str = "top-up";

/// A payment that the node has taken.
#[derive(Debug, Clone, Copy, serde::Serialize)]
pub struct SeenPayment {
    /// The payment.
    #[serde(flatten)]
    pub payment: Payment,
    /// Where the node shows it.
    pub seen: Sighting,
}

/// What came of a top-up.
#[derive(Debug)]
pub enum TopUpOutcome {
    /// The node has taken it.
    Sent(SeenPayment),
    /// It waits for an outside signer.
    Written(WrittenPsbt),
}

impl FeePayer<'_> {
    /// Pays `count` copies of `coin`.
    pub async fn top_up(
        &self,
        coin: TxOut,
        count: u16,
        rate: Option<FeeRate>,
        observer: &impl Observer,
    ) -> Result<TopUpOutcome, WorkflowError> {
        let top_up = TopUp::new(coin, count)?;
        let rate = choose_rate(rate, Urgency::WithinHour, self.node, observer).await?;
        let change = self.change_address().await?;
        let reserved = self.reserved_coins().await?;
        let drafted = draft_top_up(&top_up, self.source, &reserved, change, rate, self.node).await;
        let unsigned = self.explain_shortfall(drafted, observer).await?;
        self.limit
            .check(unsigned.fee(), top_up.amount(), observer)?;
        let stem = Path::new(PSBT_STEM);
        let tx = match self.sign_or_write(unsigned, None, stem, observer).await? {
            SignedOrWritten::Signed(tx) => tx,
            SignedOrWritten::Written(psbt) => return Ok(TopUpOutcome::Written(psbt)),
        };
        let fee = self.check_top_up(&top_up, &tx).await?;
        let payment = top_up.payment(tx.compute_txid(), fee);
        Ok(TopUpOutcome::Sent(send(&tx, payment, self.node).await?))
    }

    /// Sends the top-up that an outside signer has `signed`, if it pays `count` copies of `coin`.
    pub async fn send_top_up(
        &self,
        coin: TxOut,
        count: u16,
        signed: Signed,
        observer: &impl Observer,
    ) -> Result<SeenPayment, WorkflowError> {
        let top_up = TopUp::new(coin, count)?;
        top_up.check_shape(signed.transaction())?;
        let tx = self.finish(signed, None).await?;
        let txid = tx.compute_txid();
        if let Some((_, fee)) = self.node.mempool_transaction(txid).await? {
            let payment = top_up.payment(txid, fee);
            let seen = Sighting::InMempool;
            return Ok(SeenPayment { payment, seen });
        }
        let fee = self.check_top_up(&top_up, &tx).await?;
        self.limit
            .check_sized(fee, tx.weight(), top_up.amount(), observer)?;
        send(&tx, top_up.payment(txid, fee), self.node).await
    }

    /// Checks the signed `tx` against what the node shows at present, and returns its fee.
    async fn check_top_up(
        &self,
        top_up: &TopUp,
        tx: &Transaction,
    ) -> Result<Amount, WorkflowError> {
        top_up.check_shape(tx)?;
        let coins: Vec<_> = spent_by(tx).collect();
        let held = self.check_payment(tx, &coins, None).await?;
        Ok(fee_of(tx, held)?)
    }
}

/// Sends the confirmed coins of `tr(key)` to `to`.
pub async fn sweep_fee_wallet(
    key: &IdentityKey,
    to: ScriptBuf,
    rate: Option<FeeRate>,
    limit: FeeLimit,
    node: &Node,
    observer: &impl Observer,
) -> Result<SeenPayment, WorkflowError> {
    let rate = choose_rate(rate, Urgency::WithinHour, node, observer).await?;
    let sweep = Sweep::find(key, to, rate, node).await?;
    limit.check(sweep.fee(), sweep.held(), observer)?;
    let (tx, payment) = sweep.sign(key);
    send(&tx, payment, node).await
}

async fn send(
    tx: &Transaction,
    payment: Payment,
    node: &Node,
) -> Result<SeenPayment, WorkflowError> {
    node.broadcast(tx).await?;
    let seen = sighting(tx, node).await?;
    Ok(SeenPayment { payment, seen })
}
