//! Who sends a request.

/// A client, and whether it has shown a token. `C` tells clients apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Caller<C> {
    /// The holder of one of the operator's tokens.
    Token(C),
    /// A stranger, who is known only by an address.
    Anonymous(C),
}

impl<C> Caller<C> {
    /// The client, of whichever kind.
    pub fn client(self) -> C {
        match self {
            Self::Token(client) | Self::Anonymous(client) => client,
        }
    }

    /// Whether the caller has shown a token.
    pub fn has_token(self) -> bool {
        matches!(self, Self::Token(_))
    }
}
