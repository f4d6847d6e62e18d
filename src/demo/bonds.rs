//! The demo's first acts: a bond that is slashed, and one that comes back.

use std::time::{Duration, Instant};

use anyhow::Context;
use bitcoin::{Amount, FeeRate, Transaction, Witness};
use covenant_chain::ChainError;
use covenant_config::SignerConfig;
use covenant_devnet::{Role, new_key};
use covenant_protocol::{
    Bond, Height, IdentityKey, Lock, Package, Request, Stage, TxKind, VerifiedPackage,
};
use covenant_staker::{Draft, Order, Place, Spend, Status, find_coins};

use super::{Demo, short};
use crate::values::btc;

pub(super) const WAIT: Duration = Duration::from_secs(300);
const LOCK_BLOCKS: u16 = 1_000;
const RATE: FeeRate = FeeRate::from_sat_per_kwu(1_250);

impl Demo<'_> {
    /// A draft from confirmed coins, and the request for it.
    pub(super) async fn order(
        &mut self,
        validator: &IdentityKey,
    ) -> anyhow::Result<(Draft, Request)> {
        let faucet = self.devnet.faucet();
        let stake = Amount::from_sat(50_000_000).min(faucet.balance() / 4);
        let draft = faucet.draft(stake).await?;
        faucet.mine(1).await?;
        let request = Order::new(validator.public(), stake, Lock::Blocks(LOCK_BLOCKS))
            .request(self.devnet.committee(), &draft)?;
        Ok((draft, request))
    }

    /// Has the committee sign a bond that is never funded. Returns its package, and how long the
    /// staker waited.
    pub(super) async fn time_a_bond(&mut self) -> anyhow::Result<(Package, Duration)> {
        let (_, request) = self.order(&new_key().0).await?;
        let began = Instant::now();
        let package = self.coordinator.request(&request, WAIT, |_| ()).await?;
        Ok((package, began.elapsed()))
    }

    /// Mines a block, and reads back where the coins are.
    pub(super) async fn mine_and_expect(
        &mut self,
        bond: &Bond,
        place: Place,
    ) -> anyhow::Result<Status> {
        self.devnet.faucet().mine(1).await?;
        let status = covenant_staker::status(bond, self.devnet.node(), Height(0), |_| ()).await?;
        anyhow::ensure!(
            status.state == place,
            "the bond should be {place:?}, and is {:?}",
            status.state
        );
        Ok(status)
    }

    pub(super) async fn fund(
        &mut self,
        draft: &Draft,
        package: &VerifiedPackage,
    ) -> anyhow::Result<()> {
        let signed = self
            .devnet
            .faucet()
            .sign(&draft.funding(package)?)
            .context("the faucet cannot sign its draft")?;
        covenant_staker::fund(package, signed, self.devnet.node()).await?;
        let status = self.mine_and_expect(package.bond(), Place::Bonded).await?;
        let contract = package.bond().contract();
        let address = contract.address(Stage::Bond).to_string();
        self.say(format!(
            "Funded: {} at {}… in block {}",
            btc(contract.amount(Stage::Bond)),
            &address[..18],
            status.height
        ));
        Ok(())
    }

    async fn bond(&mut self, validator: &IdentityKey) -> anyhow::Result<Bond> {
        let (draft, request) = self.order(validator).await?;
        let began = Instant::now();
        let package = self.coordinator.request(&request, WAIT, |_| ()).await?;
        let members = package.members.len();
        let elapsed_ms = began.elapsed().as_millis();
        self.say(format!(
            "{members} members pre-signed slash, unbond and slash_unbonding for bond {} in {elapsed_ms} ms",
            short(package.id)
        ));
        let package = self.verifier.verify(&package, |_, _| ()).await?;
        self.say(format!(
            "Verified: the joint key {} holds a fresh key of each",
            short(package.bond().contract().committee_key())
        ));
        self.fund(&draft, &package).await?;
        Ok(package.bond().clone())
    }

    async fn expect_rejection(&mut self, attempt: &str, tx: &Transaction) -> anyhow::Result<()> {
        match self.devnet.node().broadcast(tx).await {
            Err(ChainError::Rejected(cause)) => {
                let rule = cause.split([' ', ',']).next().unwrap_or_default();
                self.say(format!(
                    "{attempt}: rejected ({})",
                    covenant_protocol::printable(rule)
                ));
                Ok(())
            }
            other => anyhow::bail!(
                "{attempt}: the chain should have rejected this, and answered {other:?}"
            ),
        }
    }

    pub(super) async fn burn(
        &mut self,
        bond: &Bond,
        validator: &IdentityKey,
    ) -> anyhow::Result<()> {
        let tx = Spend::presigned(bond, TxKind::Slash).sign(validator)?;
        let txid = self.devnet.node().broadcast(&tx).await?;
        let height = self.mine_and_expect(bond, Place::Slashed).await?.height;
        self.say(format!(
            "It backs the cheat of act 2, so the extracted key slashes it too: {} burned by {} in block {height}",
            btc(tx.output[0].value),
            short(txid)
        ));
        Ok(())
    }

    /// A withdrawal of the stake, built as if its lock had passed.
    async fn withdrawal(
        &self,
        bond: &Bond,
        stage: Stage,
        owner: &IdentityKey,
    ) -> anyhow::Result<Transaction> {
        let coins = find_coins(bond, self.devnet.node(), Some(stage)).await?;
        let to = owner.public().wallet_address(bond.package().network);
        Ok(Spend::withdrawal(bond, &coins, Height(u32::MAX), &to, RATE)?.sign(owner)?)
    }
}

pub(super) async fn slash(demo: &mut Demo<'_>) -> anyhow::Result<()> {
    demo.act("A validator bonds, tries to steal, votes twice, and is slashed");
    let (validator, _) = new_key();
    let bond = demo.bond(&validator).await?;

    let mut erased = 0;
    let mut open = 0;
    for process in demo
        .devnet
        .manifest()
        .processes
        .iter()
        .filter(|process| process.role == Role::Signer)
    {
        let attempts = covenant_signer::status(&SignerConfig::read(&process.config)?)
            .await?
            .attempts;
        erased += attempts.signed;
        open += attempts.open;
    }
    demo.say(format!(
        "The signers' logs show {erased} keys erased after signing, and {open} still held"
    ));

    let early = demo.withdrawal(&bond, Stage::Bond, &validator).await?;
    demo.expect_rejection(
        &format!("It withdraws before its {LOCK_BLOCKS} blocks are over"),
        &early,
    )
    .await?;
    demo.expect_rejection(
        "It reuses the committee's signature to pay itself",
        &theft(&bond, &validator)?,
    )
    .await?;
    super::cheat::vote_twice(demo, &bond, &validator).await
}

/// `slash` with the validator's address in the burn's place, and the validator's own valid
/// signature.
fn theft(bond: &Bond, validator: &IdentityKey) -> anyhow::Result<Transaction> {
    let input = bond.psbt(TxKind::Slash).inputs.remove(0);
    let mut tx = Spend::presigned(bond, TxKind::Slash).sign(validator)?;
    tx.output[0].script_pubkey = validator.public().wallet_script();
    let signed_leaves = input.tap_script_sigs.keys();
    let leaf = signed_leaves
        .map(|&(_, leaf)| leaf)
        .next()
        .context("the committee's signature")?;
    let signature = validator
        .sign_leaf(&tx, 0, input.witness_utxo.as_slice(), leaf)
        .context("the spent coin")?;
    let mut stack = tx.input[0].witness.to_vec();
    stack[0] = signature.to_vec();
    tx.input[0].witness = Witness::from_slice(&stack);
    Ok(tx)
}

pub(super) async fn unbond(demo: &mut Demo<'_>) -> anyhow::Result<()> {
    demo.act("Another bonds, unbonds, and withdraws");
    let (validator, _) = new_key();
    let bond = demo.bond(&validator).await?;
    let txid = demo
        .devnet
        .node()
        .broadcast(&Spend::presigned(&bond, TxKind::Unbond).sign(&validator)?)
        .await?;
    let status = demo.mine_and_expect(&bond, Place::Unbonding).await?;
    let free = status
        .withdraw_height
        .context("an unbonding coin has a lock")?;
    demo.say(format!(
        "Unbonded by {} in block {}; it can withdraw at block {free}",
        short(txid),
        status.height
    ));

    let tx = demo.withdrawal(&bond, Stage::Unbonding, &validator).await?;
    demo.devnet
        .faucet()
        .mine(free.since(status.height) - 1)
        .await?;
    demo.expect_rejection("It withdraws one block early", &tx)
        .await?;
    demo.mine_and_expect(&bond, Place::Withdrawable).await?;
    demo.devnet.node().broadcast(&tx).await?;
    let height = demo.mine_and_expect(&bond, Place::Withdrawn).await?.height;
    demo.say(format!(
        "Withdrawn: {} by {} in block {height}",
        btc(tx.output[0].value),
        short(tx.compute_txid())
    ));
    Ok(())
}
