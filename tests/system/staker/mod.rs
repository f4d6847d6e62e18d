//! A staker's ordinary mistakes, wallets and signers. None of them loses coins or leaves the staker
//! stuck.

mod deadlines;
mod wallet_requests;
