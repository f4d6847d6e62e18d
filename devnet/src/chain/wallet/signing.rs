//! Filling in, signing and finalising a PSBT, under the conditions of Core's `FillPSBT`.

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::key::TapTweak;
use bitcoin::psbt::{Input, PsbtSighashType};
use bitcoin::script::{Instruction, PushBytesBuf};
use bitcoin::secp256k1::{Keypair, Message};
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::{
    CompressedPublicKey, EcdsaSighashType, Psbt, ScriptBuf, TapLeafHash, TapSighashType,
    Transaction, TxOut, Witness, ecdsa, taproot,
};
use miniscript::psbt::{PsbtExt, PsbtInputExt, PsbtOutputExt};
use serde_json::{Value, json};

use super::coins::outpoint;
use super::keys::SECP;
use super::{
    Chain, DESERIALIZATION_ERROR, Failure, INVALID_PARAMETER, Reply, Wallet, fail, param, param_or,
    rpc,
};
use crate::chain::consensus::check_scripts;
use crate::chain::state::Entry;

const TRANSACTION_ERROR: i32 = -25;

/// What a caller wants done to a PSBT.
#[derive(Debug, Clone, Copy)]
pub(super) struct Filling {
    pub(super) signs: bool,
    pub(super) sighash: Option<TapSighashType>,
    pub(super) shows_origins: bool,
    pub(super) finalizes: bool,
}

impl Default for Filling {
    fn default() -> Self {
        Self {
            signs: true,
            sighash: None,
            shows_origins: true,
            finalizes: true,
        }
    }
}

fn sighash_type(name: &Value) -> Result<Option<TapSighashType>, Failure> {
    let Some(name) = param::<Option<String>>(name)? else {
        return Ok(None);
    };
    match format!("SIGHASH_{}", name.replace('|', "|SIGHASH_")).parse() {
        Ok(sighash) => Ok(Some(sighash)),
        Err(_) => fail(
            INVALID_PARAMETER,
            format!("'{name}' is not a valid sighash parameter."),
        ),
    }
}

impl Wallet {
    /// Serves `walletprocesspsbt`. A wallet without the keys succeeds, and is not `complete`.
    pub(super) fn process_psbt(&self, params: &Value) -> Reply {
        let mut psbt: Psbt = param::<String>(&params[0])?
            .parse()
            .map_err(|cause| Failure(DESERIALIZATION_ERROR, format!("TX decode failed {cause}")))?;
        let filling = Filling {
            signs: param_or(&params[1], true)?,
            sighash: sighash_type(&params[2])?,
            shows_origins: param_or(&params[3], true)?,
            finalizes: param_or(&params[4], true)?,
        };
        if filling.signs {
            self.check_unlocked()?;
        }
        self.fill(&mut psbt, filling)?;
        let mut reply = json!({"psbt": psbt.to_string(), "complete": false});
        if is_complete(&psbt) {
            reply["complete"] = json!(true);
            reply["hex"] = json!(serialize_hex(&extract(&psbt)));
        }
        Ok(reply)
    }

    /// Serves `signrawtransactionwithwallet`.
    pub(super) fn sign_raw_transaction(&self, chain: &Chain, params: &Value) -> Reply {
        let mut tx = rpc::transaction(&params[0])?;
        self.check_unlocked()?;
        let described: Vec<Value> = param_or(&params[1], Vec::new())?;
        let mut inputs = Vec::new();
        for input in &mut tx.input {
            let known = chain.coin(input.previous_output, &chain.mempool);
            let mut spent = known.map(|coin| coin.output);
            for coin in &described {
                if outpoint(coin)? == input.previous_output {
                    spent = Some(TxOut {
                        value: rpc::amount(&coin["amount"])?,
                        script_pubkey: param(&coin["scriptPubKey"])?,
                    });
                }
            }
            let script_sig = std::mem::take(&mut input.script_sig);
            let witness = std::mem::take(&mut input.witness);
            inputs.push(Input {
                witness_utxo: spent,
                final_script_sig: (!script_sig.is_empty()).then_some(script_sig),
                final_script_witness: (!witness.is_empty()).then_some(witness),
                ..Input::default()
            });
        }
        let mut psbt = Psbt::from_unsigned_tx(tx).expect("the signatures were taken out");
        psbt.inputs = inputs;
        let filling = Filling {
            sighash: sighash_type(&params[2])?,
            ..Filling::default()
        };
        self.fill(&mut psbt, filling)?;
        Ok(json!({"hex": serialize_hex(&extract(&psbt)), "complete": is_complete(&psbt)}))
    }

    pub(super) fn fill(&self, psbt: &mut Psbt, filling: Filling) -> Result<(), Failure> {
        for (input, txin) in psbt.inputs.iter_mut().zip(&psbt.unsigned_tx.input) {
            if !is_final(input) && input.non_witness_utxo.is_none() {
                let parent = self.history.get(txin.previous_output.txid);
                input.non_witness_utxo = parent.map(|parent| parent.tx.clone());
            }
        }
        // Core's descriptors do the rest of the work, so a wallet that has none does nothing.
        if self.keys.is_empty() {
            return Ok(());
        }
        let spent = spent_outputs(psbt)?;
        for index in 0..psbt.inputs.len() {
            if !is_final(&psbt.inputs[index]) {
                self.fill_input(psbt, index, &spent, filling)?;
            }
        }
        for (output, txout) in psbt.outputs.iter_mut().zip(&psbt.unsigned_tx.output) {
            if let Some(descriptor) = self.keys.descriptor(&txout.script_pubkey) {
                let before = output.clone();
                output
                    .update_with_descriptor_unchecked(descriptor)
                    .expect("the path is unhardened");
                if !filling.shows_origins {
                    output.bip32_derivation = before.bip32_derivation;
                    output.tap_key_origins = before.tap_key_origins;
                }
            }
        }
        drop_needless_parents(psbt);
        Ok(())
    }

    fn fill_input(
        &self,
        psbt: &mut Psbt,
        index: usize,
        spent: &[Option<TxOut>],
        filling: Filling,
    ) -> Result<(), Failure> {
        let Some(coin) = &spent[index] else {
            return Ok(());
        };
        let script = &coin.script_pubkey;
        if *script == ScriptBuf::new_p2a() {
            return Ok(());
        }
        let input = &mut psbt.inputs[index];
        let sighash = agree_on_sighash(input, coin, filling.sighash)?;
        let before = input.clone();
        if let Some(descriptor) = self.keys.descriptor(script) {
            input
                .update_with_descriptor_unchecked(descriptor)
                .expect("the path is unhardened");
        }
        let program = input.redeem_script.as_ref().unwrap_or(script);
        if program.is_witness_program() {
            input.witness_utxo = Some(coin.clone());
        }

        let mut signer = Signer {
            cache: SighashCache::new(&psbt.unsigned_tx),
            index,
            sighash,
        };
        if filling.signs && !script.is_p2tr() {
            self.sign_ecdsa(input, coin, &mut signer);
        } else if filling.signs
            // A Taproot signature commits to every coin that the transaction spends.
            && let Some(spent) = spent.iter().cloned().collect::<Option<Vec<_>>>()
        {
            self.sign_taproot(input, &spent, &mut signer);
        }
        if !filling.shows_origins {
            input.bip32_derivation = before.bip32_derivation;
            input.tap_key_origins = before.tap_key_origins;
        }
        if filling.finalizes {
            finalize(psbt, index, coin);
        }
        Ok(())
    }

    /// Signs for a coin at P2PKH, P2WPKH or P2SH-P2WPKH.
    fn sign_ecdsa(&self, input: &mut Input, coin: &TxOut, signer: &mut Signer<'_>) {
        for &key in input.bip32_derivation.keys() {
            if let Some(keypair) = self.keys.secret(key.into())
                && let Some(signature) = signer.ecdsa(keypair, coin)
            {
                input.partial_sigs.insert(key.into(), signature);
            }
        }
    }

    /// For a coin that is not its own, the wallet finds only the keys whose origins the input lists.
    /// It does not read the origins, and signs each leaf of the input that has such a key.
    fn sign_taproot(&self, input: &mut Input, spent: &[TxOut], signer: &mut Signer<'_>) {
        for &key in input.tap_key_origins.keys() {
            let Some(keypair) = self.keys.secret(key) else {
                continue;
            };
            if input.tap_internal_key == Some(key) {
                let tweaked = keypair.tap_tweak(&SECP, input.tap_merkle_root).to_keypair();
                input.tap_key_sig = signer.schnorr(&tweaked, spent, None);
                return;
            }
            for (script, version) in input.tap_scripts.values() {
                let leaf = TapLeafHash::from_script(script, *version);
                let is_key = |instruction| match instruction {
                    Ok(Instruction::PushBytes(bytes)) => bytes.as_bytes() == key.serialize(),
                    _ => false,
                };
                if script.instructions().any(is_key)
                    && let Some(signature) = signer.schnorr(keypair, spent, Some(leaf))
                {
                    input
                        .tap_script_sigs
                        .entry((key, leaf))
                        .or_insert(signature);
                }
            }
        }
    }
}

/// Makes the signatures of one input.
struct Signer<'a> {
    cache: SighashCache<&'a Transaction>,
    index: usize,
    sighash: TapSighashType,
}

impl Signer<'_> {
    /// Returns nothing unless `coin` pays the key alone.
    fn ecdsa(&mut self, keypair: &Keypair, coin: &TxOut) -> Option<ecdsa::Signature> {
        let sighash_type = match self.sighash {
            TapSighashType::Default => EcdsaSighashType::All,
            other => EcdsaSighashType::from_consensus(other as u32),
        };
        let key = CompressedPublicKey(keypair.public_key());
        let program = ScriptBuf::new_p2wpkh(&key.wpubkey_hash());
        let script = &coin.script_pubkey;
        let message: Message = if *script == program || *script == program.to_p2sh() {
            self.cache
                .p2wpkh_signature_hash(self.index, &program, coin.value, sighash_type)
                .ok()?
                .into()
        } else if *script == ScriptBuf::new_p2pkh(&key.pubkey_hash()) {
            self.cache
                .legacy_signature_hash(self.index, script, sighash_type.to_u32())
                .ok()?
                .into()
        } else {
            return None;
        };
        Some(ecdsa::Signature {
            signature: SECP.sign_ecdsa_low_r(&message, &keypair.secret_key()),
            sighash_type,
        })
    }

    fn schnorr(
        &mut self,
        keypair: &Keypair,
        spent: &[TxOut],
        leaf: Option<TapLeafHash>,
    ) -> Option<taproot::Signature> {
        // BIP-342: this position says that the script has run no OP_CODESEPARATOR.
        let leaf = leaf.map(|leaf| (leaf, u32::MAX));
        let hash = self
            .cache
            .taproot_signature_hash(self.index, &Prevouts::All(spent), None, leaf, self.sighash)
            .ok()?;
        Some(taproot::Signature {
            signature: SECP.sign_schnorr_no_aux_rand(&hash.into(), keypair),
            sighash_type: self.sighash,
        })
    }
}

/// The sighash type to sign with. The caller must name any unusual type that the input asks for,
/// or that its signatures have.
fn agree_on_sighash(
    input: &mut Input,
    coin: &TxOut,
    given: Option<TapSighashType>,
) -> Result<TapSighashType, Failure> {
    let usual = if coin.script_pubkey.is_p2tr() {
        TapSighashType::Default
    } else {
        TapSighashType::All
    };
    let sighash = given.unwrap_or(usual);
    let field = PsbtSighashType::from(sighash);
    let mut schnorr = input.tap_script_sigs.values().chain(&input.tap_key_sig);
    let mut ecdsa = input.partial_sigs.values();
    if input.sighash_type.is_some_and(|asked| asked != field)
        || schnorr.any(|signature| signature.sighash_type != sighash)
        || (sighash != TapSighashType::Default
            && ecdsa.any(|signature| signature.sighash_type.to_u32() != field.to_u32()))
    {
        let message = "Specified sighash value does not match value stored in PSBT";
        return fail(DESERIALIZATION_ERROR, message);
    }
    if sighash != usual && sighash != TapSighashType::Default {
        input.sighash_type = Some(field);
    }
    Ok(sighash)
}

/// Replaces an input's signatures with its final script and witness, if they are enough.
fn finalize(psbt: &mut Psbt, index: usize, coin: &TxOut) {
    let before = psbt.inputs[index].clone();
    let program = before.redeem_script.as_ref().unwrap_or(&coin.script_pubkey);
    if program.is_p2wpkh()
        && let Some((key, signature)) = before.partial_sigs.first_key_value()
    {
        // The library finalises only when it knows every input's coin, which Core needs not here.
        let push = |script: &ScriptBuf| {
            let bytes = PushBytesBuf::try_from(script.to_bytes()).expect("a short script");
            ScriptBuf::builder().push_slice(bytes).into_script()
        };
        psbt.inputs[index] = Input {
            non_witness_utxo: before.non_witness_utxo.clone(),
            witness_utxo: before.witness_utxo.clone(),
            final_script_sig: before.redeem_script.as_ref().map(push),
            final_script_witness: Some(Witness::p2wpkh(signature, &key.inner)),
            ..Input::default()
        };
    } else if psbt.finalize_inp_mut(&SECP, index).is_err() {
        return;
    }
    psbt.inputs[index].proprietary = before.proprietary;
    psbt.inputs[index].unknown = before.unknown;
}

/// Taproot signatures commit to all amounts, so signers need no whole parent transactions.
fn drop_needless_parents(psbt: &mut Psbt) {
    let needs_none = |input: &Input| {
        let coin = input.witness_utxo.as_ref();
        let version = coin.and_then(|coin| coin.script_pubkey.witness_version());
        let sighash = input.sighash_type.map_or(0, PsbtSighashType::to_u32);
        let is_anyone_can_pay = sighash & 0x80 != 0;
        version.is_some_and(|version| version.to_num() > 0) && !is_anyone_can_pay
    };
    if psbt.inputs.iter().all(needs_none) {
        for input in &mut psbt.inputs {
            input.non_witness_utxo = None;
        }
    }
}

fn is_final(input: &Input) -> bool {
    input.final_script_sig.is_some() || input.final_script_witness.is_some()
}

/// The coin of each input, where the PSBT has it.
fn spent_outputs(psbt: &Psbt) -> Result<Vec<Option<TxOut>>, Failure> {
    let mut spent = Vec::new();
    for (input, txin) in psbt.inputs.iter().zip(&psbt.unsigned_tx.input) {
        let Some(parent) = &input.non_witness_utxo else {
            spent.push(input.witness_utxo.clone());
            continue;
        };
        let coin = txin.previous_output;
        match parent.output.get(coin.vout as usize) {
            Some(output) if parent.compute_txid() == coin.txid => spent.push(Some(output.clone())),
            _ => return fail(TRANSACTION_ERROR, "Inputs missing or spent"),
        }
    }
    Ok(spent)
}

/// The transaction with whatever final scripts and witnesses the PSBT has.
pub(super) fn extract(psbt: &Psbt) -> Transaction {
    psbt.clone().extract_tx_unchecked_fee_rate()
}

/// Says whether Core's interpreter accepts every input.
fn is_complete(psbt: &Psbt) -> bool {
    let as_entry = |output: Option<TxOut>| {
        output.map(|output| Entry {
            output,
            height: 0,
            coinbase: false,
        })
    };
    let Ok(spent) = spent_outputs(psbt) else {
        return false;
    };
    let spent: Option<Vec<_>> = spent.into_iter().map(as_entry).collect();
    spent.is_some_and(|spent| check_scripts(&extract(psbt), &spent).is_ok())
}
