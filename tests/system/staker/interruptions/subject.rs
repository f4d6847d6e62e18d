//! The commands under test: what each starts from, and what it must have achieved in the end.

use anyhow::{Context, ensure};
use bitcoin::Amount;
use covenant_protocol::Stage;
use serde_json::json;

use super::trial::Trial;
use crate::rig::*;

const STAKE: Amount = Amount::from_sat(200_000);

/// The fees of a trial stay below this.
const MAX_FEE: Amount = Amount::from_sat(9_000);

const LOCK_BLOCKS: u32 = 20;

const BUMP_SAT_PER_VBYTE: f64 = 15.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Subject {
    RequestWithWallet,
    DelegateWithWallet,
    RequestWithDraft,
    Fund,
    Presign,
    Unbond,
    BumpUnbonding,
    BumpFunding,
    Withdraw,
    Renew,
}

impl Subject {
    pub(super) const ALL: [Self; 10] = [
        Self::RequestWithWallet,
        Self::DelegateWithWallet,
        Self::RequestWithDraft,
        Self::Fund,
        Self::Presign,
        Self::Unbond,
        Self::BumpUnbonding,
        Self::BumpFunding,
        Self::Withdraw,
        Self::Renew,
    ];

    /// Whether the command makes and funds the bond that its `--out` names.
    pub(super) fn takes_out(self) -> bool {
        matches!(
            self,
            Self::RequestWithWallet | Self::DelegateWithWallet | Self::Renew
        )
    }

    /// Whether all that the command sends is a funding.
    pub(super) fn funds(self) -> bool {
        self.takes_out() || self == Self::Fund
    }

    /// Whether the command has nothing left to do once a block has taken the mempool.
    pub(super) fn needs_mempool(self) -> bool {
        matches!(self, Self::BumpUnbonding | Self::BumpFunding)
    }
}

impl Trial<'_> {
    /// Takes the steps that come before the subject, and returns its command line.
    pub(super) async fn set_up(&mut self) -> String {
        let key = self.wallet.new_key().await;
        let wallet = format!("--wallet {}", self.name);
        let terms = format!("--amount {}sat --lock-blocks {LOCK_BLOCKS}", STAKE.to_sat());
        let own = format!("bond request --validator {key} {terms} --out a.json");
        let delegated = format!(
            "bond request --validator {VALIDATOR} --delegate --owner {key} {terms} --out a.json"
        );
        let paid = format!("{wallet} --fee-rate 2 --yes");
        let drafted = "--funding draft --funding-out funding";
        let request = format!("{own} {paid}");
        let unbond = format!("bond unbond a.json {wallet}");
        let bump = format!("bond bump a.json {wallet} --fee-rate {BUMP_SAT_PER_VBYTE}");

        match self.subject {
            Subject::RequestWithWallet => request,
            Subject::DelegateWithWallet => format!("{delegated} {paid}"),
            Subject::RequestWithDraft => {
                self.write_draft().await;
                format!("{own} {drafted}")
            }
            Subject::Fund => {
                self.write_draft().await;
                self.run_beforehand(&format!("{own} {drafted}")).await;
                self.sign_funding().await;
                "bond fund a.json signed".to_owned()
            }
            Subject::Presign => {
                self.write_draft().await;
                self.run_beforehand(&format!("{delegated} {drafted}")).await;
                format!("bond presign a.json {wallet}")
            }
            Subject::Unbond => {
                self.run_beforehand(&request).await;
                self.net.mine(1).await;
                unbond
            }
            Subject::BumpUnbonding => {
                self.run_beforehand(&request).await;
                self.net.mine(1).await;
                self.run_beforehand(&unbond).await;
                bump
            }
            Subject::BumpFunding => {
                self.run_beforehand(&request).await;
                bump
            }
            Subject::Withdraw => {
                self.run_beforehand(&request).await;
                self.net.mine(LOCK_BLOCKS).await;
                let to = self.wallet.new_address().await;
                format!("bond withdraw a.json {wallet} --fee-rate 2 --to {to}")
            }
            Subject::Renew => {
                self.run_beforehand(&request.replace("a.json", "old.json"))
                    .await;
                self.net.mine(LOCK_BLOCKS).await;
                format!("bond renew old.json --out a.json {paid}")
            }
        }
    }

    async fn write_draft(&self) {
        let draft = self.wallet.draft(STAKE.to_sat(), json!({})).await;
        std::fs::write(self.folder.join("draft"), draft.to_string()).unwrap();
    }

    async fn sign_funding(&self) {
        let funding = std::fs::read_to_string(self.folder.join("funding")).unwrap();
        let signed = self.wallet.sign(&funding).await;
        std::fs::write(self.folder.join("signed"), signed.to_string()).unwrap();
    }

    /// Checks that the command's work is done, and done once.
    pub(super) async fn check_result(&mut self) -> anyhow::Result<()> {
        match self.subject {
            Subject::RequestWithWallet | Subject::DelegateWithWallet | Subject::Fund => {
                self.check_bonds(self.outs().len()).await?;
                self.check_spent(STAKE * self.outs().len() as u64).await
            }
            Subject::RequestWithDraft | Subject::Presign => {
                ensure!(self.net.mempool().await.is_empty(), "something was sent");
                // The files are good if they fund the bond.
                self.sign_funding().await;
                self.run_to_success("bond fund a.json signed").await?;
                self.check_bonds(1).await
            }
            Subject::Unbond => {
                self.net.mine(1).await;
                let coin = self.bond("a.json")?.contract().outpoint(Stage::Unbonding);
                let found = self.net.node().utxo(coin, false).await?;
                found.map(drop).context("the bond is not unbonding")
            }
            Subject::BumpUnbonding | Subject::BumpFunding => self.check_bumped().await,
            Subject::Withdraw => {
                self.net.mine(1).await;
                let gain = self.wallet.balance().await - self.first_balance;
                ensure!(gain > STAKE - MAX_FEE, "the wallet has gained {gain}");
                Ok(())
            }
            // Whatever their `--out`, all renewals spend the one old bond.
            Subject::Renew => self.check_bonds(1).await,
        }
    }

    /// Checks that a block takes `count` of the saved packages' fundings.
    async fn check_bonds(&mut self, count: usize) -> anyhow::Result<()> {
        self.net.mine(1).await;
        let mut coins = std::collections::BTreeSet::new();
        for out in self.outs() {
            if let Ok(bond) = self.bond(out)
                && self.net.is_untouched(&bond).await
            {
                coins.insert(bond.package().bond.outpoint);
            }
        }
        ensure!(coins.len() == count, "{} bonds, not {count}", coins.len());
        Ok(())
    }

    /// Checks that the wallet has paid `amount` and its fees, and nothing else.
    async fn check_spent(&self, amount: Amount) -> anyhow::Result<()> {
        let spent = self.first_balance - self.wallet.balance().await;
        let expected = amount..amount + MAX_FEE;
        ensure!(expected.contains(&spent), "the wallet has paid {spent}");
        Ok(())
    }

    async fn check_bumped(&mut self) -> anyhow::Result<()> {
        let waiting = self.net.mempool().await;
        ensure!(waiting.len() == 2, "no parent with one child: {waiting:?}");
        let mut fee = Amount::ZERO;
        let mut vbytes = 0;
        for txid in waiting {
            let (tx, own_fee) = self.net.node().mempool_transaction(txid).await?.unwrap();
            fee += own_fee;
            vbytes += tx.vsize();
        }
        let rate = fee.to_sat() as f64 / vbytes as f64;
        let expected = BUMP_SAT_PER_VBYTE..BUMP_SAT_PER_VBYTE + 1.0;
        ensure!(expected.contains(&rate), "they pay {rate} sat/vB");
        Ok(())
    }
}
