//! A member's secrets for one attempt. The only module that sees a one-time key or nonce.
//!
//! `musig2` copies its scalars freely and wipes none. So only the one-time secret is kept. The key
//! and the nonces follow from it, and exist just on the stack of [`Seed::expose`], which is
//! scrubbed.

use covenant_secret::Seed;
use musig2::SecNonce;
use musig2::secp::Scalar;

use crate::attempt::Context;
use crate::hash::Domain;
use crate::musig::nonce_builder;
use crate::session::Session;
use crate::{Commitment, IdentityKey, MemberKey, Partials, PublicNonce, Refusal, Tag};

/// Signs once. Neither `Clone`, `Debug` nor `Serialize`; dropping it erases it.
pub(crate) struct Share {
    seed: Seed,
    context: Context,
}

impl Share {
    pub(crate) fn new(seed: Seed, context: Context) -> Self {
        Self { seed, context }
    }

    /// The one-time secret, for a signer that must renew the copy which outlives a restart.
    pub(crate) fn seed(&self) -> &Seed {
        &self.seed
    }

    fn derive(&self, seed: &[u8; 32]) -> (Scalar, [SecNonce; 3]) {
        let Context {
            committee, request, ..
        } = &self.context;
        let key = Scalar::reduce_from(&Domain::ShareKey.hash(&[&committee.0, &request.0, seed]));
        let nonce = |i| {
            nonce_builder(
                Domain::ShareNonce.hash(&[&committee.0, &request.0, seed, &[i]]),
                key,
            )
            .build()
        };
        (key, [0, 1, 2].map(nonce))
    }

    /// The same one-time secret always gives the same commitment.
    pub(crate) fn commitment(&self, identity: &IdentityKey) -> Commitment {
        self.seed.expose(|seed| {
            let (key, nonces) = self.derive(seed);
            let key = MemberKey(key.base_point_mul().serialize());
            let nonces = nonces.map(|nonce| PublicNonce(nonce.public_nonce().serialize()));
            let aux = Domain::ShareAux.hash(&[&self.context.committee.0, seed]);
            Commitment {
                key,
                nonces,
                attestation: identity.sign(self.context.digest(key, &nonces), &aux),
            }
        })
    }

    /// Signs the session's three transactions and erases the secret, also on failure.
    pub(crate) fn sign(self, session: &Session) -> Result<Partials, Refusal> {
        let partials = self.seed.expose(|seed| {
            let (key, [first, second, third]) = self.derive(seed);
            let sign = |i: usize, nonce| {
                session
                    .keys
                    .sign(key, nonce, &session.nonces[i], session.target(i))
            };
            Some(Partials([
                sign(0, first)?,
                sign(1, second)?,
                sign(2, third)?,
            ]))
        });
        partials.ok_or_else(|| {
            Refusal::new(
                Tag::OwnKeyMissing,
                "the keys to aggregate lack this signer's key",
            )
        })
    }
}
