//! The wallet's draft, which pays the stake to an address of its own, and the funding PSBT made from it.

use std::path::Path;

use bitcoin::{Amount, Transaction};
use covenant_config::{Access, FileError, create_file};
use covenant_protocol::{Refusal, Tag, VerifiedPackage};

use crate::StakerError;
use crate::psbt::{Encoding, RawPsbt, read_blob};

/// An unsigned transaction whose txid no signature can change.
#[derive(Debug, Clone)]
pub struct Draft {
    psbt: RawPsbt,
    encoding: Encoding,
}

impl Draft {
    /// Reads a PSBT of version 0 or 2, in binary, base64 or hex, from a file or standard input (`-`).
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Self::check(read_blob(path)?).map_err(|flaw| FileError::invalid(path, flaw))
    }

    /// Like [`Self::read`], from memory.
    pub fn parse(bytes: &[u8]) -> Result<Self, StakerError> {
        Self::check(Encoding::decode(bytes)).map_err(StakerError::Draft)
    }

    fn check((encoding, bytes): (Encoding, Vec<u8>)) -> Result<Self, String> {
        let psbt = RawPsbt::parse(&bytes)?;
        for (index, input) in psbt.transaction().input.iter().enumerate() {
            let coin = input.previous_output;
            let Some(spent) = psbt.spent(index)? else {
                return Err(format!(
                    "the PSBT does not say what coin {coin} is; have the wallet fill that in (Core: walletprocesspsbt with sign=false)"
                ));
            };
            if !spent.script_pubkey.is_witness_program() {
                let kind = if spent.script_pubkey.is_p2sh() {
                    "wrapped-segwit or P2SH"
                } else {
                    "legacy"
                };
                return Err(format!(
                    "coin {coin} is {kind}, so signing would change the txid that the committee signs for; \
                     pick native segwit coins, or first send this one to a bech32 address of yours"
                ));
            }
        }
        Ok(Self { psbt, encoding })
    }

    /// The unsigned transaction.
    pub fn transaction(&self) -> &Transaction {
        self.psbt.transaction()
    }

    /// What its inputs leave for the miner. `None` if they do not cover its outputs.
    pub fn fee(&self) -> Option<Amount> {
        let tx = self.transaction();
        let spent = (0..tx.input.len()).try_fold(Amount::ZERO, |sum, index| {
            sum.checked_add(self.psbt.spent(index).ok()??.value)
        });
        tx.output
            .iter()
            .try_fold(spent?, |left, output| left.checked_sub(output.value))
    }

    pub(crate) fn stake_output(
        &self,
        amount: Amount,
        chosen: Option<u16>,
    ) -> Result<u16, StakerError> {
        let outputs = || (0..=u16::MAX).zip(&self.transaction().output);
        let paying: Vec<_> = outputs()
            .filter(|(_, output)| output.value == amount)
            .map(|(index, _)| index)
            .collect();
        let sat = amount.to_sat();
        match (chosen, &paying[..]) {
            (Some(index), _) if paying.contains(&index) => Ok(index),
            (None, &[index]) => Ok(index),
            (None, [first, second, ..]) => Err(StakerError::Draft(format!(
                "outputs {first} and {second} of the draft both pay {sat} sat; say which is the stake with --stake-output"
            ))),
            _ => {
                let shown = outputs()
                    .take(8)
                    .map(|(index, output)| format!("{index} pays {} sat", output.value.to_sat()));
                let which =
                    chosen.map_or("no output".to_owned(), |index| format!("no output {index}"));
                let shown = shown.collect::<Vec<_>>().join(", ");
                Err(StakerError::Draft(format!(
                    "the draft has {which} that pays exactly {sat} sat ({shown})"
                )))
            }
        }
    }

    /// This draft, paying the bond: the PSBT for the wallet to sign, in the draft's version.
    pub fn funding(&self, package: &VerifiedPackage) -> Result<Self, Refusal> {
        let contract = package.bond().contract();
        if contract.request().funding != *self.transaction() {
            return Err(Refusal::new(
                Tag::RequestMismatch,
                "the package was made for another draft",
            ));
        }
        let mut funding = self.clone();
        let index = usize::from(contract.request().stake_output);
        funding
            .psbt
            .redirect(index, &contract.funding().output[index].script_pubkey);
        Ok(funding)
    }

    /// The PSBT in base64.
    pub fn to_base64(&self) -> String {
        String::from_utf8_lossy(&Encoding::Base64.encode(&self.psbt.to_bytes())).into_owned()
    }

    /// Whether `path` holds this transaction already, signed or not. An error if it holds anything else.
    pub fn is_saved_at(&self, path: &Path) -> Result<bool, FileError> {
        crate::file::holds_transaction(path, self.transaction())
    }

    /// Writes the PSBT in the draft's encoding, unless `path` holds this transaction already.
    pub fn save(&self, path: &Path) -> Result<(), FileError> {
        if self.is_saved_at(path)? {
            return Ok(());
        }
        create_file(
            path,
            &self.encoding.encode(&self.psbt.to_bytes()),
            Access::Private,
        )
    }
}
