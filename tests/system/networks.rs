//! Signers behind links that lose packets, break and change their address.

mod needs_namespaces;
