//! The consumer file, and the configs of the three services.

mod block_age;
mod consumer;
mod node;
mod peer;
mod validator;

pub use self::consumer::{read_consumer, render_consumer};
pub use self::node::{FinalitySection, NodeConfig, WatchtowerSection};
pub use self::peer::Peer;
pub use self::validator::ValidatorConfig;
