//! A staker's ordinary mistakes, wallets and signers. None of them loses coins or leaves the staker
//! stuck.

mod deadlines;
mod fee_limits;
mod fee_signers;
mod stuck_funding;
mod wallet_requests;
