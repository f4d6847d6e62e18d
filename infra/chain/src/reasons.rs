//! Bitcoin Core's error codes and reject reasons. No other file may look at their numbers or their
//! text.

// The codes of Core's `src/rpc/protocol.h`.
const MISC_ERROR: i64 = -1;
const WALLET_ERROR: i64 = -4;
const INVALID_ADDRESS_OR_KEY: i64 = -5;
const WALLET_INSUFFICIENT_FUNDS: i64 = -6;
const INVALID_PARAMETER: i64 = -8;
const WALLET_UNLOCK_NEEDED: i64 = -13;
const VERIFY_ERROR: i64 = -25;
const VERIFY_REJECTED: i64 = -26;
const VERIFY_ALREADY_IN_UTXO_SET: i64 = -27;
const IN_WARMUP: i64 = -28;
const METHOD_NOT_FOUND: i64 = -32601;

/// Whether `body` is that of the HTTP status 503 with which Core turns a call away unread.
pub(crate) fn is_work_queue_full(body: &[u8]) -> bool {
    body.starts_with(b"Work queue depth exceeded")
}

/// Why a node's mempool does not accept a transaction.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rejection {
    /// It pays less than the node's minimum, or too little to replace what it conflicts with.
    FeeTooLow,
    /// The transaction or its `OP_RETURN` output is larger than the node relays.
    Oversized,
    /// A coin that it spends does not exist, or a block has spent that coin.
    InputsMissing,
    /// Any other reason.
    Other,
}

impl Rejection {
    /// Reads the reason that `sendrawtransaction`, `testmempoolaccept` or `submitpackage` gave.
    pub(crate) fn parse(message: &str) -> Self {
        // Core writes "reason, details". The messages of a package's transactions are joined with
        // semicolons.
        message
            .split("; ")
            .filter_map(|part| part.split(", ").next())
            .find_map(Self::from_reason)
            .unwrap_or(Self::Other)
    }

    /// The reasons are those of Core's `src/validation.cpp` and `src/policy/policy.cpp`.
    fn from_reason(reason: &str) -> Option<Self> {
        let reason = reason.trim_start_matches("package RBF failed: ");
        match reason {
            "min relay fee not met"
            | "mempool min fee not met"
            | "insufficient fee"
            | "insufficient fee (including sibling eviction)"
            | "insufficient anti-DoS fees"
            | "insufficient feerate: does not improve feerate diagram"
            | "package feerate is less than or equal to parent feerate"
            | "replacement-failed" => Some(Self::FeeTooLow),
            // Before version 30, Core calls a large `OP_RETURN` output a non-standard script.
            "datacarrier" | "scriptpubkey" | "tx-size" => Some(Self::Oversized),
            "bad-txns-inputs-missingorspent" | "missing-inputs" => Some(Self::InputsMissing),
            _ => None,
        }
    }
}

/// Why a node answered a call with an error.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum RpcFailure {
    /// The node does not know the transaction, block or address.
    NotFound,
    /// A parameter is not acceptable. `lockunspent` says so of a coin that is spent, or in that
    /// state already.
    InvalidParameter,
    /// The node has discarded the block.
    Pruned,
    /// The node's wallet has too few coins, and Core's message gives no further detail.
    InsufficientFunds,
    /// The transaction is in a block already.
    AlreadyConfirmed,
    /// The node does not accept the transaction.
    Rejected,
    /// The node has the block's header, and has not fetched the block.
    NotDownloaded,
    /// The node is starting, and serves no call yet.
    WarmingUp,
    /// The node is scanning the UTXO set already, and runs one scan at a time.
    ScanInProgress,
    /// The node does not have the method.
    UnknownMethod,
    /// The wallet is encrypted, and cannot sign until it is given its passphrase.
    WalletLocked,
    /// Any other cause.
    Other,
}

impl RpcFailure {
    pub(crate) fn parse(code: i64, message: &str) -> Self {
        match code {
            INVALID_ADDRESS_OR_KEY => Self::NotFound,
            INVALID_PARAMETER if message.contains("Scan already in progress") => {
                Self::ScanInProgress
            }
            INVALID_PARAMETER => Self::InvalidParameter,
            WALLET_UNLOCK_NEEDED => Self::WalletLocked,
            IN_WARMUP => Self::WarmingUp,
            METHOD_NOT_FOUND => Self::UnknownMethod,
            VERIFY_ALREADY_IN_UTXO_SET => Self::AlreadyConfirmed,
            VERIFY_ERROR | VERIFY_REJECTED => Self::Rejected,
            MISC_ERROR if message.contains("pruned") => Self::Pruned,
            MISC_ERROR if message.contains("not fully downloaded") => Self::NotDownloaded,
            // Core uses both codes for other failures to fund a transaction, too.
            WALLET_ERROR | WALLET_INSUFFICIENT_FUNDS if message.contains("Insufficient funds") => {
                Self::InsufficientFunds
            }
            _ => Self::Other,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fee_too_low_to_relay_or_to_replace_is_recognised() {
        for message in [
            "min relay fee not met, 10 < 15",
            "mempool min fee not met, 141 < 1410",
            "insufficient fee, rejecting replacement 00ff, not enough additional fees to relay; 0.00 < 0.00000015",
            "insufficient fee (including sibling eviction), rejecting replacement 00ff",
            "replacement-failed, insufficient feerate: does not improve feerate diagram",
            "package RBF failed: insufficient anti-DoS fees, rejecting replacement 00ff",
            "transaction failed; min relay fee not met, 0 < 15; bad-txns-inputs-missingorspent",
        ] {
            assert_eq!(Rejection::parse(message), Rejection::FeeTooLow, "{message}");
        }
    }

    #[test]
    fn a_large_record_is_oversized_in_the_words_of_old_and_recent_nodes() {
        for message in ["scriptpubkey", "datacarrier", "tx-size"] {
            assert_eq!(Rejection::parse(message), Rejection::Oversized);
        }
    }

    #[test]
    fn a_spent_coin_is_missing_whether_the_transaction_was_sent_or_tested() {
        for message in ["bad-txns-inputs-missingorspent", "missing-inputs"] {
            assert_eq!(Rejection::parse(message), Rejection::InputsMissing);
        }
    }

    #[test]
    fn a_reason_that_only_resembles_a_known_one_is_not_taken_for_it() {
        for message in [
            "tx-size-small",
            "max-fee-exceeded",
            "Fee exceeds maximum configured by user (e.g. -maxtxfee, maxfeerate)",
            "",
        ] {
            assert_eq!(Rejection::parse(message), Rejection::Other, "{message}");
        }
    }

    #[test]
    fn a_code_with_several_meanings_is_told_apart_by_its_message() {
        for (code, message, failure) in [
            (-1, "Block not available (pruned data)", RpcFailure::Pruned),
            (
                -1,
                "Block not available (not fully downloaded)",
                RpcFailure::NotDownloaded,
            ),
            (-1, "Block not found on disk", RpcFailure::Other),
            (
                -8,
                "Scan already in progress, use action \"abort\" or \"status\"",
                RpcFailure::ScanInProgress,
            ),
            (-8, "Invalid action 'x'", RpcFailure::InvalidParameter),
            (-4, "Insufficient funds", RpcFailure::InsufficientFunds),
            (-6, "Insufficient funds", RpcFailure::InsufficientFunds),
            (
                -4,
                "The total exceeds your balance when the 0.00000141 transaction fee is included.",
                RpcFailure::Other,
            ),
            (-4, "Transaction amount too small", RpcFailure::Other),
        ] {
            assert_eq!(RpcFailure::parse(code, message), failure, "{message}");
        }
    }
}
