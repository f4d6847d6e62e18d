//! Choosing the coins, the change and the fee of a payment.
//!
//! Core chooses among several algorithms, partly at random. This wallet takes the smallest coin
//! that is enough, or else the largest coins first. It pays nothing extra for unconfirmed parents.

use bitcoin::transaction::Version;
use bitcoin::{
    Amount, OutPoint, Psbt, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Weight, absolute,
};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::coins::{Lifetime, outpoint};
use super::keys::{AddressType, Role};
use super::signing::{Filling, extract};
use super::{
    Chain, Failure, INVALID_PARAMETER, Reply, WALLET_ERROR, Wallet, fail, param, param_or,
    refuse_if, rpc,
};
use crate::new_key;

const INSUFFICIENT_FUNDS: i32 = -6;

/// Core's default `-maxtxfee`.
const MAX_FEE: Amount = Amount::from_sat(10_000_000);

/// The marker and the flag of a transaction with witnesses.
const SEGWIT_HEADER: Weight = Weight::from_wu(2);

/// The options of `walletcreatefundedpsbt` that are imitated.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Options {
    add_inputs: Option<bool>,
    include_unsafe: bool,
    minconf: isize,
    #[serde(alias = "changeAddress")]
    change_address: Value,
    #[serde(alias = "changePosition")]
    change_position: Option<usize>,
    change_type: Option<AddressType>,
    #[serde(alias = "lockUnspents")]
    lock_unspents: bool,
    /// In sat/vB.
    fee_rate: Value,
    #[serde(rename = "subtractFeeFromOutputs")]
    subtract_fee_from: Vec<usize>,
    replaceable: Option<bool>,
}

impl Options {
    fn sat_per_kvb(&self) -> Result<u64, Failure> {
        if self.fee_rate.is_null() {
            // The embedded chain never has an estimate.
            let message = "Fee estimation failed. Fallbackfee is disabled. Wait a few blocks or enable -fallbackfee.";
            return fail(WALLET_ERROR, message);
        }
        // Core reads the rate as it reads an amount, but with three decimals in place of eight.
        const UNUSED_DECIMALS: u64 = 100_000;
        let scaled = rpc::amount(&self.fee_rate)?.to_sat();
        if scaled % UNUSED_DECIMALS != 0 {
            return fail(-3, "Invalid amount");
        }
        Ok(scaled / UNUSED_DECIMALS)
    }

    fn sequence(&self) -> Sequence {
        match self.replaceable {
            Some(false) => Sequence::ENABLE_LOCKTIME_NO_RBF,
            _ => Sequence::ENABLE_RBF_NO_LOCKTIME,
        }
    }
}

/// A transaction that is being funded. It has no change yet.
#[derive(Clone)]
struct Payment {
    tx: Transaction,
    spent: Amount,
    /// What the inputs' signatures will add.
    signature_weight: Weight,
    sat_per_kvb: u64,
    /// The output that pays the fee, if one does.
    fee_payer: Option<usize>,
}

impl Payment {
    fn paid(&self) -> Amount {
        self.tx.output.iter().map(|output| output.value).sum()
    }

    fn fee(&self, change: Option<&TxOut>) -> Amount {
        let change_weight = change.map_or(Weight::ZERO, TxOut::weight);
        let weight = self.tx.weight() + SEGWIT_HEADER + self.signature_weight + change_weight;
        let millisat = weight.to_vbytes_ceil().saturating_mul(self.sat_per_kvb);
        Amount::from_sat(millisat.div_ceil(1_000))
    }

    /// What the inputs leave for `change`, if they are enough.
    fn surplus(&self, change: Option<&TxOut>) -> Option<Amount> {
        let surplus = self.spent.checked_sub(self.paid())?;
        match self.fee_payer {
            Some(_) => Some(surplus),
            None => surplus.checked_sub(self.fee(change)),
        }
    }

    fn is_covered(&self) -> bool {
        !self.tx.input.is_empty() && self.surplus(None).is_some()
    }

    /// Takes the fee out of the output that is to pay it.
    fn subtract_fee(&mut self, position: usize, fee: Amount) -> Result<(), Failure> {
        // What was too little for change pays a part of the fee already.
        let owed = fee.checked_sub(self.spent - self.paid());
        let payer = &mut self.tx.output[position];
        match payer.value.checked_sub(owed.unwrap_or_default()) {
            Some(rest) if rest >= payer.script_pubkey.minimal_non_dust() => payer.value = rest,
            _ => {
                let message = "The transaction amount is too small to pay the fee";
                return fail(WALLET_ERROR, message);
            }
        }
        Ok(())
    }
}

struct Funded {
    psbt: Psbt,
    fee: Amount,
    change_position: Option<usize>,
}

/// Reads outputs that are given as one object or as a list of objects.
fn outputs(given: &Value) -> Result<Vec<TxOut>, Failure> {
    let objects: Vec<Map<String, Value>> = match given {
        Value::Array(_) => param(given)?,
        _ => vec![param(given)?],
    };
    let mut outputs = Vec::new();
    for (address, amount) in objects.into_iter().flatten() {
        refuse_if(address == "data", "data outputs")?;
        outputs.push(TxOut {
            value: rpc::amount(&amount)?,
            script_pubkey: rpc::script(&json!(address))?,
        });
    }
    if outputs.is_empty() {
        return fail(INVALID_PARAMETER, "TX must have at least one output");
    }
    Ok(outputs)
}

impl Wallet {
    /// Serves `walletcreatefundedpsbt`.
    pub(super) fn create_funded_psbt(&mut self, chain: &Chain, params: &Value) -> Reply {
        let options: Options = param_or(&params[3], Options::default())?;
        refuse_if(param_or(&params[6], 0)? != 0, "PSBT version 2")?;
        let mut inputs = Vec::new();
        for named in param_or::<Vec<Value>>(&params[0], Vec::new())? {
            refuse_if(!named["weight"].is_null(), "the weights of inputs")?;
            inputs.push(TxIn {
                previous_output: outpoint(&named)?,
                sequence: param_or(&named["sequence"], options.sequence())?,
                ..TxIn::default()
            });
        }
        let tx = Transaction {
            version: Version(param_or(&params[5], 2)?),
            lock_time: absolute::LockTime::from_consensus(param_or(&params[2], 0)?),
            input: inputs,
            output: outputs(&params[1])?,
        };
        let mut funded = self.fund(tx, &options, chain)?;
        let filling = Filling {
            signs: false,
            shows_origins: param_or(&params[4], true)?,
            ..Filling::default()
        };
        self.fill(&mut funded.psbt, filling)?;
        Ok(json!({
            "psbt": funded.psbt.to_string(), "fee": funded.fee.to_btc(),
            "changepos": funded.change_position.map_or(-1, usize::cast_signed),
        }))
    }

    /// Serves `sendtoaddress`. Its tenth parameter is the fee rate, without which it fails.
    pub(super) fn send_to_address(&mut self, chain: &mut Chain, params: &Value) -> Reply {
        self.check_unlocked()?;
        if !self.has_private_keys {
            let message = "Error: Private keys are disabled for this wallet";
            return fail(WALLET_ERROR, message);
        }
        let options = Options {
            subtract_fee_from: Vec::from_iter(param_or(&params[4], false)?.then_some(0)),
            replaceable: param(&params[5])?,
            fee_rate: params[9].clone(),
            ..Options::default()
        };
        let tx = Transaction {
            version: Version::TWO,
            lock_time: absolute::LockTime::from_consensus(chain.height()),
            input: Vec::new(),
            output: vec![TxOut {
                value: rpc::amount(&params[1])?,
                script_pubkey: rpc::script(&params[0])?,
            }],
        };
        let mut funded = self
            .fund(tx, &options, chain)
            .map_err(|Failure(_, message)| Failure(INSUFFICIENT_FUNDS, message))?;
        self.fill(&mut funded.psbt, Filling::default())?;
        let hex = bitcoin::consensus::encode::serialize_hex(&extract(&funded.psbt));
        rpc::dispatch(chain, "sendrawtransaction", &json!([hex]))
    }

    fn fund(
        &mut self,
        mut tx: Transaction,
        options: &Options,
        chain: &Chain,
    ) -> Result<Funded, Failure> {
        refuse_if(options.subtract_fee_from.len() > 1, "a shared fee")?;
        let fee_payer = options.subtract_fee_from.first().copied();
        if fee_payer.is_some_and(|position| position >= tx.output.len()) {
            return fail(INVALID_PARAMETER, "Invalid parameter, position too large");
        }
        if options.change_position > Some(tx.output.len()) {
            return fail(INVALID_PARAMETER, "changePosition out of bounds");
        }
        let is_dust = |output: &TxOut| output.value < output.script_pubkey.minimal_non_dust();
        if tx.output.iter().any(is_dust) {
            return fail(WALLET_ERROR, "Transaction amount too small");
        }
        let change_script = self.change_script(&tx, options)?;

        let preselected = std::mem::take(&mut tx.input);
        let adds_inputs = options.add_inputs.unwrap_or(preselected.is_empty());
        let mut payment = Payment {
            tx,
            spent: Amount::ZERO,
            signature_weight: Weight::ZERO,
            sat_per_kvb: options.sat_per_kvb()?,
            fee_payer,
        };
        // As in Core, a coin that the caller names may be locked, or even spent.
        for input in preselected {
            self.add_input(&mut payment, input.previous_output, input.sequence)?;
        }
        if !payment.is_covered() {
            if !adds_inputs {
                let message = "The preselected coins total amount does not cover the transaction target. Please allow other inputs to be automatically selected or include more coins manually";
                return fail(WALLET_ERROR, message);
            }
            payment = self.select_coins(payment, options, chain)?;
        }
        self.finish(payment, change_script, options)
    }

    /// Adds the change, settles the fee, and takes the locks that were asked for.
    fn finish(
        &mut self,
        mut payment: Payment,
        change_script: ScriptBuf,
        options: &Options,
    ) -> Result<Funded, Failure> {
        let mut change = TxOut::minimal_non_dust(change_script);
        let mut change_position = None;
        let mut fee_payer = payment.fee_payer;
        if let Some(surplus) = payment.surplus(Some(&change))
            && surplus >= change.value
        {
            change.value = surplus;
            let at_random = usize::from(new_key().1[0]) % (payment.tx.output.len() + 1);
            let position = options.change_position.unwrap_or(at_random);
            self.keys.mark_used(&change.script_pubkey);
            payment.tx.output.insert(position, change);
            change_position = Some(position);
            fee_payer = fee_payer.map(|payer| payer + usize::from(position <= payer));
        }
        if let Some(position) = fee_payer {
            payment.subtract_fee(position, payment.fee(None))?;
        }
        let fee = payment.spent - payment.paid();
        if fee > MAX_FEE {
            let message = "Fee exceeds maximum configured by user (e.g. -maxtxfee, maxfeerate)";
            return fail(WALLET_ERROR, message);
        }
        if options.lock_unspents {
            for input in &payment.tx.input {
                self.locks
                    .lock(input.previous_output, Lifetime::UntilRestart);
            }
        }
        Ok(Funded {
            psbt: Psbt::from_unsigned_tx(payment.tx).expect("no input is signed"),
            fee,
            change_position,
        })
    }

    /// Change is of the newest type that the payment has, so that it does not stand out.
    fn change_script(&self, tx: &Transaction, options: &Options) -> Result<ScriptBuf, Failure> {
        use AddressType::{Bech32, Bech32m, Legacy, P2shSegwit};
        if !options.change_address.is_null() {
            return rpc::script(&options.change_address);
        }
        let is_paid = |kind: &AddressType| {
            let mut scripts = tx.output.iter().map(|output| &output.script_pubkey);
            scripts.any(|script| AddressType::of(script) == Some(*kind))
        };
        let paid = [Bech32m, Bech32, P2shSegwit, Legacy]
            .into_iter()
            .filter(is_paid);
        let kinds: Vec<_> = match options.change_type {
            Some(kind) => vec![kind],
            None => paid.chain([Bech32m, Bech32]).collect(),
        };
        let peek = |kind| self.keys.peek(Role::Change, kind);
        let message = "Transaction needs a change address, but we can't generate it.";
        let script = kinds.into_iter().find_map(peek);
        script.ok_or_else(|| Failure(WALLET_ERROR, message.into()))
    }

    fn add_input(
        &self,
        payment: &mut Payment,
        coin: OutPoint,
        sequence: Sequence,
    ) -> Result<(), Failure> {
        let solved = self.own_output(coin).and_then(|output| {
            let descriptor = self.keys.descriptor(&output.script_pubkey)?;
            Some((output.value, descriptor.max_weight_to_satisfy().ok()?))
        });
        let Some((value, weight)) = solved else {
            let message = format!("Not solvable pre-selected input {coin}");
            return fail(WALLET_ERROR, message);
        };
        payment.spent += value;
        // The weight leaves out the byte that counts the witness's items.
        payment.signature_weight += weight + Weight::from_wu(1);
        payment.tx.input.push(TxIn {
            previous_output: coin,
            sequence,
            ..TxIn::default()
        });
        Ok(())
    }

    fn select_coins(
        &self,
        mut payment: Payment,
        options: &Options,
        chain: &Chain,
    ) -> Result<Payment, Failure> {
        let mut coins = self.available(chain);
        coins.retain(|coin| {
            let mut taken = payment.tx.input.iter().map(|input| input.previous_output);
            // BIP-431: version 3 and other versions do not spend each other while unconfirmed.
            let is_alike = chain.mempool.get(coin.outpoint.txid).is_none_or(|parent| {
                (parent.tx.version == Version(3)) == (payment.tx.version == Version(3))
            });
            coin.confirmations >= options.minconf
                && (coin.is_safe || options.include_unsafe)
                && is_alike
                && !taken.any(|taken| taken == coin.outpoint)
        });
        coins.sort_by_key(|coin| coin.output.value);
        for coin in &coins {
            let mut with_coin = payment.clone();
            self.add_input(&mut with_coin, coin.outpoint, options.sequence())?;
            if with_coin.is_covered() {
                return Ok(with_coin);
            }
        }
        for coin in coins.iter().rev() {
            self.add_input(&mut payment, coin.outpoint, options.sequence())?;
            if payment.is_covered() {
                return Ok(payment);
            }
        }
        if payment.spent < payment.paid() {
            return fail(WALLET_ERROR, "Insufficient funds");
        }
        let fee = payment.fee(None).to_btc();
        let message =
            format!("The total exceeds your balance when the {fee} transaction fee is included.");
        fail(WALLET_ERROR, message)
    }
}
