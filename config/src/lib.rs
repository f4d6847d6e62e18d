//! The files that people keep: read however they were saved, checked, and written without loss.

mod card;
mod committee_file;
mod error;
mod key_file;
mod node;
mod read;
mod template;
mod write;

pub use card::Card;
pub use committee_file::{read_committee, render_committee};
pub use error::FileError;
pub use key_file::{read_seed, read_spending_key};
pub use node::{BitcoinConfig, CarrierChoice, CoordinatorConfig, NodeFolder, SignerConfig};
pub use read::{decode_text, read_bytes, read_json, read_text};
pub use write::{Access, create_file, create_private_dir, replace_file};

#[cfg(test)]
mod tests;
