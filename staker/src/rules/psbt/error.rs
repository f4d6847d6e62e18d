//! What can be wrong with a PSBT.

/// Why some bytes are not a usable PSBT.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum PsbtError {
    #[error("not a PSBT; have the wallet save the unsigned transaction as one")]
    NotPsbt,
    #[error("neither a PSBT nor a transaction")]
    NotPsbtOrTransaction,
    #[error("only PSBT versions 0 and 2 are known")]
    UnknownVersion,
    #[error("the PSBT is cut short or damaged")]
    Truncated,
    #[error("the PSBT has bytes after its end")]
    TrailingBytes,
    #[error("the PSBT has more than {} inputs or outputs", super::MAX_MAPS)]
    TooLarge,
    #[error("the PSBT has more or larger fields than a standard transaction needs")]
    TooManyFields,
    #[error("the PSBT has a field twice")]
    RepeatedField,
    #[error("a field of the PSBT is damaged")]
    DamagedField,
    #[error("the PSBT lacks a field that its version requires")]
    MissingField,
    #[error("an output of the PSBT has no script yet")]
    MissingScript,
    #[error("an input of the PSBT comes with the wrong previous transaction")]
    WrongPreviousTransaction,
    #[error("the PSBT's inputs demand time locks of both kinds")]
    MixedLocks,
}
