//! The files that people keep: read however they were saved, checked, and written without loss.
//!
//! ```no_run
//! use std::path::Path;
//!
//! use covenant_config::{SignerConfig, read_committee};
//!
//! let config = SignerConfig::read(Path::new("alpha/signer.toml"))?;
//! let committee = read_committee(&config.committee)?;
//! println!("committee {} has {} members", committee.id(), committee.members().len());
//! # Ok::<(), covenant_config::FileError>(())
//! ```

mod card;
#[doc(hidden)]
pub mod committee_edit;
mod committee_file;
mod decode;
#[doc(hidden)]
pub mod duration_or_off;
mod encryption;
mod error;
mod json_size;
mod key_file;
mod node;
mod read;
mod redact;
mod template;
mod token;
mod toml_size;
mod write;

pub use card::Card;
pub use committee_file::{read_committee, read_committees, render_committee};
pub use decode::{decode_text, decode_text_in_place};
pub use encryption::use_passphrase_file;
pub use error::FileError;
pub use key_file::{
    create_encrypted_seed, create_key, read_public_key, read_seed, read_spending_key,
    read_validator_key, set_encrypted,
};
pub use node::{
    BitcoinConfig, CarrierChoice, CoordinatorConfig, HttpConfig, Location, NodeFolder, SignerConfig,
};
pub use read::{read_bytes, read_json, read_text};
pub use token::Token;
pub use write::{Access, create_file, create_private_dir, replace_file};

/// What the crates with configs of their own build them from. It is no part of the interface.
#[doc(hidden)]
pub mod kit {
    pub use crate::duration_or_off;
    pub use crate::json_size::{JsonTooLarge, check_json};
    pub use crate::key_file::KeySetup;
    pub use crate::node::{check_duration, check_range, read_config, resolve};
    pub use crate::read::parse_toml;
    pub use crate::redact::may_hold_secret;
    pub use crate::template::fields;
}

#[cfg(test)]
mod tests;
