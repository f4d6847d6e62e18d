use bitcoin::hashes::Hash;
use bitcoin::opcodes::all::{OP_CHECKMULTISIG, OP_CHECKSIG};
use bitcoin::psbt::PsbtSighashType;
use bitcoin::transaction::Version;
use bitcoin::{FeeRate, Psbt, Sequence, TxIn, absolute};

use super::*;
use crate::testing::{STAKE, draft_psbt, outpoint, wallet_key, wallet_output};

const TIP: Height = Height(500);
const NOW: u32 = 1_800_000_000;

/// One Taproot input and two Taproot outputs.
const VBYTES: u64 = 154;

type Verdict = Result<Vec<DraftWarning>, DraftFault>;

fn sat(amount: u64) -> Amount {
    Amount::from_sat(amount)
}

/// A draft, and a node that agrees with it and relays from 1 sat/vB.
struct Case {
    psbt: Psbt,
    view: NodeView,
}

impl Case {
    fn new() -> Self {
        let rate = FeeRate::from_sat_per_vb_u32(1);
        let coin = UnspentCoin {
            output: wallet_output(Amount::ONE_BTC),
            confirmations: 6,
            is_coinbase: false,
            start_time: Some(NOW - 1_024),
        };
        let view = NodeView {
            tip: TIP,
            median_time: Some(NOW),
            minimums: Some(Minimums {
                relay: rate,
                mempool: rate,
            }),
            coins: vec![CoinState::Unspent(coin)],
        };
        let psbt = draft_psbt();
        Self { psbt, view }
    }

    fn tx(&mut self) -> &mut Transaction {
        &mut self.psbt.unsigned_tx
    }

    fn coin(&mut self) -> &mut UnspentCoin {
        match &mut self.view.coins[0] {
            CoinState::Unspent(coin) => coin,
            other => panic!("{other:?}"),
        }
    }

    fn pay_fee(&mut self, fee_sat: u64) {
        self.tx().output[1].value = Amount::ONE_BTC - STAKE - sat(fee_sat);
    }

    /// Moves the coin to `script`, in the draft and on the node.
    fn spend_from(&mut self, script: ScriptBuf) {
        self.coin().output.script_pubkey = script;
        self.psbt.inputs[0].witness_utxo = Some(self.coin().output.clone());
    }

    fn add_output(&mut self, script_pubkey: ScriptBuf, value_sat: u64) {
        let value = sat(value_sat);
        self.tx().output.push(TxOut {
            value,
            script_pubkey,
        });
        self.psbt.outputs.push(Default::default());
    }

    fn add_input(&mut self, previous_output: OutPoint, value_sat: u64) {
        self.tx().input.push(TxIn {
            previous_output,
            ..TxIn::default()
        });
        let output = wallet_output(sat(value_sat));
        self.psbt.inputs.push(psbt::Input {
            witness_utxo: Some(output.clone()),
            ..Default::default()
        });
        let coin = UnspentCoin {
            output,
            ..self.coin().clone()
        };
        self.view.coins.push(CoinState::Unspent(coin));
    }

    fn judge(&self, deadline: Option<Height>, view: Option<&NodeView>) -> Verdict {
        let draft = Draft::parse(&self.psbt.serialize()).unwrap();
        Review::new(&draft, 0).judge(deadline, view)
    }
}

fn online(change: impl FnOnce(&mut Case)) -> Verdict {
    let mut case = Case::new();
    change(&mut case);
    case.judge(None, Some(&case.view))
}

fn offline(change: impl FnOnce(&mut Case)) -> Verdict {
    let mut case = Case::new();
    change(&mut case);
    case.judge(None, None)
}

fn waits(delay: Delay) -> Verdict {
    Ok(vec![DraftWarning::NotFinal(delay)])
}

const SOUND: Verdict = Ok(Vec::new());

fn is_below_relay(verdict: &Verdict) -> bool {
    matches!(verdict, Err(DraftFault::BelowRelayMinimum { .. }))
}

#[test]
fn a_sound_draft_gets_no_warning_but_for_what_was_not_checked() {
    assert_eq!(online(|_| ()), SOUND);
    assert_eq!(offline(|_| ()), Ok(vec![DraftWarning::Unchecked]));
    let without_rates = online(|case| case.view.minimums = None);
    assert_eq!(without_rates, Ok(vec![DraftWarning::RateUnchecked]));
}

#[test]
fn a_fee_that_no_node_takes_is_refused_even_without_a_node() {
    assert_eq!(offline(|case| case.pay_fee(0)), Err(DraftFault::NoFee));
    assert!(is_below_relay(&offline(|case| case.pay_fee(15))));
    assert!(offline(|case| case.pay_fee(16)).is_ok());
    for change in [STAKE + Amount::ONE_SAT, Amount::MAX] {
        let verdict = offline(|case| case.tx().output[1].value = change);
        assert!(matches!(verdict, Err(DraftFault::Overspent { .. })));
    }
}

#[test]
fn the_relay_minimum_refuses_and_a_full_mempool_warns() {
    assert_eq!(online(|case| case.pay_fee(VBYTES)), SOUND);
    assert!(is_below_relay(&online(|case| case.pay_fee(VBYTES - 1))));

    let minimum = FeeRate::from_sat_per_vb_u32(11);
    let outbid = online(|case| case.view.minimums.as_mut().unwrap().mempool = minimum);
    let rate = FeeRate::from_sat_per_vb_u32(10);
    let warning = DraftWarning::BelowMempoolMinimum { rate, minimum };
    assert_eq!(outbid, Ok(vec![warning]));
}

#[test]
fn the_rate_is_that_of_the_funding_whose_stake_output_is_larger_than_the_drafts() {
    let verdict = online(|case| {
        case.tx().output[0].script_pubkey = ScriptBuf::new_p2wpkh(&Hash::hash(b""));
        case.pay_fee(VBYTES - 12);
    });
    assert!(matches!(
        verdict,
        Err(DraftFault::BelowRelayMinimum { needed, .. }) if needed == sat(VBYTES)
    ));
}

#[test]
fn a_multisig_pays_for_each_signature_that_it_needs() {
    let keys = [1, 2, 3].map(|byte| {
        let secret = bitcoin::secp256k1::SecretKey::from_slice(&[byte; 32]).unwrap();
        secret.public_key(&covenant_protocol::taproot::SECP).into()
    });
    let script = keys
        .iter()
        .fold(Script::builder().push_int(2), |script, key| {
            script.push_key(key)
        });
    let script = script
        .push_int(3)
        .push_opcode(OP_CHECKMULTISIG)
        .into_script();
    let paying = |fee_sat| {
        online(|case| {
            case.spend_from(script.to_p2wsh());
            case.psbt.inputs[0].witness_script = Some(script.clone());
            case.pay_fee(fee_sat);
        })
    };
    // Without its witness the funding has 137 bytes, and a 2-of-3 witness adds 254 weight units.
    assert_eq!(paying(201), SOUND);
    assert!(is_below_relay(&paying(200)));
}

#[test]
fn a_forgotten_change_output_is_refused_and_the_highest_typed_rate_is_not() {
    let forgotten = offline(|case| {
        case.tx().output.pop();
        case.psbt.outputs.pop();
    });
    assert_eq!(forgotten, Err(DraftFault::RateTooHigh(STAKE)));
    assert_eq!(online(|case| case.pay_fee(5_000 * VBYTES)), SOUND);
    assert!(online(|case| case.pay_fee(5_100 * VBYTES)).is_err());
}

#[test]
fn a_draft_whose_only_other_output_is_data_cannot_be_lifted() {
    let verdict = online(|case| {
        case.tx().output[1] = TxOut {
            value: Amount::ZERO,
            script_pubkey: ScriptBuf::new_op_return([7; 80 - 5]),
        };
        case.coin().output.value = STAKE + sat(1_000);
        case.spend_from(wallet_key().public().wallet_script());
    });
    assert_eq!(verdict, Ok(vec![DraftWarning::NoChange]));
}

#[test]
fn outputs_that_nodes_do_not_relay_are_refused() {
    let with =
        |script: &Script, value_sat| online(|case| case.add_output(script.into(), value_sat));
    let taproot = wallet_key().public().wallet_script();
    assert_eq!(with(&taproot, 330), SOUND);
    assert!(matches!(
        with(&taproot, 329),
        Err(DraftFault::Dust { index: 2, .. })
    ));
    assert_eq!(with(&ScriptBuf::new_p2a(), 240), SOUND);
    assert_eq!(with(&ScriptBuf::new_p2pkh(&Hash::hash(b"")), 546), SOUND);

    let many_pushes = [&[0x51][..], &[0; 300]].concat();
    let odd: [&[u8]; 5] = [&[], &[0x51], &[0, 2, 7, 7], &[0x6a, 0xac], &many_pushes];
    for script in odd {
        let verdict = with(Script::from_bytes(script), 600);
        assert_eq!(verdict, Err(DraftFault::OddOutput(2)), "{script:?}");
    }
}

#[test]
fn data_outputs_that_burn_coins_or_need_a_recent_node_are_warned_of() {
    let data = || ScriptBuf::new_op_return([7; 4]);
    let burning = online(|case| case.add_output(data(), 100));
    assert_eq!(burning, Ok(vec![DraftWarning::Burn(sat(100))]));
    let twice = online(|case| {
        case.add_output(data(), 0);
        case.add_output(data(), 0);
    });
    assert_eq!(twice, Ok(vec![DraftWarning::LargeData]));
}

#[test]
fn a_version_or_a_size_that_nodes_do_not_relay_is_refused() {
    let verdict = |version, more_inputs: u32| {
        online(|case| {
            case.tx().version = Version(version);
            for vout in 0..more_inputs {
                case.add_input(OutPoint::new(outpoint(8).txid, vout), 100);
            }
        })
    };
    assert_eq!(verdict(0, 0), Err(DraftFault::OddVersion(0)));
    assert_eq!(verdict(4, 0), Err(DraftFault::OddVersion(4)));
    // Each input takes 57.5 vB.
    assert_eq!(verdict(3, 171), SOUND);
    assert!(matches!(verdict(3, 172), Err(DraftFault::TooLarge { .. })));
    assert_eq!(verdict(1, 172), SOUND);
    assert!(matches!(
        verdict(2, 1_740),
        Err(DraftFault::TooLarge { .. })
    ));
}

#[test]
fn a_coin_that_is_gone_or_named_twice_is_refused() {
    let coin = outpoint(7);
    let by = outpoint(9).txid;
    let missing = online(|case| case.view.coins[0] = CoinState::Missing);
    assert_eq!(missing, Err(DraftFault::CoinMissing(coin)));
    let taken = online(|case| case.view.coins[0] = CoinState::SpentInMempool(by));
    assert_eq!(taken, Err(DraftFault::CoinTaken { coin, by }));
    let twice = offline(|case| case.add_input(coin, 100));
    assert_eq!(twice, Err(DraftFault::RepeatedCoin(coin)));
}

#[test]
fn a_psbt_that_misstates_a_coin_is_refused() {
    let coin = outpoint(7);
    let richer = online(|case| case.coin().output.value = Amount::from_int_btc(2));
    assert!(matches!(richer, Err(DraftFault::WrongAmount { .. })));
    let legacy = ScriptBuf::new_p2pkh(&Hash::hash(b""));
    let elsewhere = online(|case| case.coin().output.script_pubkey = legacy);
    assert_eq!(elsewhere, Err(DraftFault::WrongScript(coin)));

    let at_odds_with_itself = offline(|case| {
        let mut previous = case.tx().clone();
        previous.output[0].value = Amount::from_int_btc(2);
        case.tx().input[0].previous_output = OutPoint::new(previous.compute_txid(), 0);
        case.psbt.inputs[0].non_witness_utxo = Some(previous);
    });
    assert!(matches!(
        at_odds_with_itself,
        Err(DraftFault::WrongAmount { .. })
    ));
}

#[test]
fn a_coin_that_needs_no_signature_is_refused() {
    let refusal = Err(DraftFault::KeylessCoin(outpoint(7)));
    let op_true = ScriptBuf::from_bytes(vec![0x51]);
    let future_version = ScriptBuf::from_bytes([&[0x52, 32][..], &[7; 32]].concat());
    for script in [ScriptBuf::new_p2a(), op_true.to_p2wsh(), future_version] {
        assert_eq!(offline(|case| case.spend_from(script)), refusal);
    }
    let by_script = |bytes: &[u8]| {
        online(|case| {
            case.spend_from(Script::from_bytes(bytes).to_p2wsh());
            case.psbt.inputs[0].witness_script = Some(bytes.to_vec().into());
        })
    };
    // The first only pushes the byte that is the second's opcode.
    assert_eq!(by_script(&[1, OP_CHECKSIG.to_u8()]), refusal);
    assert_eq!(by_script(&[1, 7, OP_CHECKSIG.to_u8()]), SOUND);
}

#[test]
fn a_draft_that_asks_for_a_partial_signature_is_refused() {
    let asking = |kind| {
        online(|case| case.psbt.inputs[0].sighash_type = Some(PsbtSighashType::from_u32(kind)))
    };
    assert_eq!(asking(0), SOUND);
    assert_eq!(asking(1), SOUND);
    for kind in [2, 3, 0x81, 0x82, 0x83, 0x101] {
        assert!(matches!(
            asking(kind),
            Err(DraftFault::PartialSighash { .. })
        ));
    }
}

#[test]
fn unconfirmed_coins_share_one_warning() {
    let verdict = online(|case| {
        case.coin().confirmations = 0;
        case.add_input(outpoint(8), 100);
    });
    let first = outpoint(7);
    assert_eq!(
        verdict,
        Ok(vec![DraftWarning::Unconfirmed { first, others: 1 }])
    );
}

#[test]
fn a_block_reward_waits_for_its_hundredth_confirmation() {
    let reward = |confirmations| {
        online(|case| {
            case.coin().is_coinbase = true;
            case.coin().confirmations = confirmations;
        })
    };
    assert_eq!(reward(99), waits(Delay::Immature(outpoint(7), Height(501))));
    assert_eq!(reward(100), SOUND);
}

fn with_locks(case: &mut Case, lock_time: u32, sequence: Sequence) {
    case.tx().lock_time = absolute::LockTime::from_consensus(lock_time);
    case.tx().input[0].sequence = sequence;
}

#[test]
fn a_lock_time_is_warned_of_until_the_next_block_can_hold_the_funding() {
    let locked = |value| online(|case| with_locks(case, value, Sequence::ZERO));
    assert_eq!(locked(500), SOUND);
    assert_eq!(locked(501), waits(Delay::LockHeight(Height(501))));
    assert_eq!(locked(NOW - 1), SOUND);
    assert_eq!(locked(NOW), waits(Delay::LockTime(NOW)));
    assert_eq!(online(|case| with_locks(case, 501, Sequence::MAX)), SOUND);
}

#[test]
fn a_sequence_is_warned_of_until_its_coin_is_old_enough() {
    let coin = outpoint(7);
    let locked = |sequence| online(|case| with_locks(case, 0, sequence));
    assert_eq!(locked(Sequence(6)), SOUND);
    assert_eq!(
        locked(Sequence(7)),
        waits(Delay::SequenceHeight(coin, Height(501)))
    );
    let intervals = Sequence::from_512_second_intervals;
    assert_eq!(locked(intervals(2)), SOUND);
    assert_eq!(
        locked(intervals(3)),
        waits(Delay::SequenceTime(coin, 1_536))
    );

    let in_version_1 = online(|case| {
        with_locks(case, 0, Sequence(7));
        case.tx().version = Version::ONE;
    });
    assert_eq!(in_version_1, SOUND);
    let longest = online(|case| with_locks(case, 502, Sequence(10)));
    assert_eq!(longest, waits(Delay::SequenceHeight(coin, Height(504))));
}

#[test]
fn a_lock_time_that_reaches_the_bonds_deadline_is_refused() {
    let mut case = Case::new();
    with_locks(&mut case, 900, Sequence::ZERO);
    let until = |end| case.judge(Some(Height(end)), None);
    assert!(matches!(until(900), Err(DraftFault::LockedPastBond { .. })));
    assert!(until(901).is_ok());
}
