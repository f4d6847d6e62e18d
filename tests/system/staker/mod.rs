//! A staker's ordinary mistakes, wallets and signers. None of them loses coins or leaves the staker
//! stuck.

mod deadlines;
mod devices;
mod drafts;
mod fee_limits;
mod fee_signers;
mod funding_signatures;
mod history;
mod interruptions;
mod list;
mod owners;
mod renewal;
mod replaced_withdrawals;
mod returned_psbts;
mod spending_wallets;
mod stuck_funding;
mod wallet_requests;
