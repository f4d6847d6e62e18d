//! One bond's bare cryptography on libsecp256k1's own MuSig2, in one thread. Nothing is parsed,
//! built, sent or stored.

use std::time::{Duration, Instant};

use musig2::secp::{MaybeScalar, Scalar};
use musig2::{AggNonce, KeyAggContext, SecNonce, SecNonceBuilder};
use secp256k1::musig::{AggregatedNonce, KeyAggCache, Session, SessionSecretRand, new_nonce_pair};
use secp256k1::{Keypair, schnorr};

const MESSAGES: [[u8; 32]; 3] = [[1; 32], [2; 32], [3; 32]];

fn random() -> [u8; 32] {
    std::array::from_fn(|_| fastrand::u8(..))
}

fn keypair() -> Keypair {
    Keypair::from_secret_bytes(random()).expect("nearly all bytes are a key")
}

fn bond(identities: &[Keypair]) {
    let commit = |identity| {
        let key = keypair();
        let nonce = |_| {
            new_nonce_pair(
                SessionSecretRand::assume_uniformly_random(random()),
                None,
                Some(key.secret_key()),
                key.public_key(),
                None,
                None,
            )
        };
        let (secret, public): (Vec<_>, Vec<_>) = (0..3).map(nonce).unzip();
        let attestation =
            schnorr::sign_with_aux_rand(&key.public_key().serialize(), identity, &random());
        ((key, public, attestation), secret)
    };
    let (commitments, secrets): (Vec<_>, Vec<_>) = identities.iter().map(commit).unzip();

    // The coordinator checks each attestation, and sums the nonces.
    for ((key, _, attestation), identity) in commitments.iter().zip(identities) {
        schnorr::verify(
            attestation,
            &key.public_key().serialize(),
            &identity.x_only_public_key().0,
        )
        .expect("an attestation");
    }
    let keys: Vec<_> = commitments
        .iter()
        .map(|(key, ..)| key.public_key())
        .collect();
    let keys: Vec<_> = keys.iter().collect();
    let sums = [0, 1, 2].map(|i| {
        AggregatedNonce::new(&Vec::from_iter(
            commitments.iter().map(|(_, nonces, _)| &nonces[i]),
        ))
    });

    // Each signer aggregates the keys by itself, signs, and checks its own result.
    let mut partials = [const { Vec::new() }; 3];
    for ((key, nonces, _), secrets) in commitments.iter().zip(secrets) {
        let aggregate = KeyAggCache::new(&keys);
        for (i, secret) in secrets.into_iter().enumerate() {
            let session = Session::new(&aggregate, sums[i], &MESSAGES[i]);
            let partial = session.partial_sign(secret, key, &aggregate);
            assert!(session.partial_verify(&aggregate, &partial, &nonces[i], key.public_key()));
            partials[i].push(partial);
        }
    }

    // The coordinator combines the partial signatures, and checks the result.
    let aggregate = KeyAggCache::new(&keys);
    for ((sum, message), partials) in sums.into_iter().zip(&MESSAGES).zip(&partials) {
        let signature =
            Session::new(&aggregate, sum, message).partial_sig_agg(&Vec::from_iter(partials));
        signature
            .verify(&aggregate.agg_pk(), message)
            .expect("a signature");
    }
}

/// The same on the `musig2` crate, which the product uses. Its signing includes the signer's own
/// check.
fn bond_on_crate(identities: &[Keypair]) {
    let commit = |identity| {
        let key = Scalar::reduce_from(&random());
        let point = key.base_point_mul();
        let secrets = [(); 3].map(|()| SecNonceBuilder::from_seckey(random(), key).build());
        let attestation = schnorr::sign_with_aux_rand(&point.serialize(), identity, &random());
        schnorr::verify(
            &attestation,
            &point.serialize(),
            &identity.x_only_public_key().0,
        )
        .expect("an attestation");
        (
            key,
            point,
            secrets.each_ref().map(SecNonce::public_nonce),
            secrets,
        )
    };
    let members: Vec<_> = identities.iter().map(commit).collect();
    let aggregate = || KeyAggContext::new(members.iter().map(|member| member.1)).expect("keys");
    let sums = [0, 1, 2].map(|i| AggNonce::sum(members.iter().map(|member| &member.2[i])));
    let sign = |(key, .., secrets): &(Scalar, _, _, [SecNonce; 3])| {
        let keys = aggregate();
        [0, 1, 2].map(|i| {
            musig2::sign_partial(&keys, *key, secrets[i].clone(), &sums[i], MESSAGES[i])
                .expect("its own key")
        })
    };
    let partials: Vec<[MaybeScalar; 3]> = members.iter().map(sign).collect();
    let keys = aggregate();
    for (i, message) in MESSAGES.iter().enumerate() {
        let _: [u8; 64] = musig2::aggregate_partial_signatures(
            &keys,
            &sums[i],
            partials.iter().map(|partials| partials[i]),
            message,
        )
        .expect("a signature");
    }
}

pub(crate) fn native(members: u16) -> Vec<Duration> {
    times(members, bond)
}

pub(crate) fn on_crate(members: u16) -> Vec<Duration> {
    times(members, bond_on_crate)
}

/// The time of each bond, for about half a second.
fn times(members: u16, bond: fn(&[Keypair])) -> Vec<Duration> {
    let identities = Vec::from_iter((0..members).map(|_| keypair()));
    let began = Instant::now();
    let timed = || {
        let began = Instant::now();
        bond(&identities);
        began.elapsed()
    };
    std::iter::from_fn(|| (began.elapsed() < Duration::from_millis(500)).then(timed)).collect()
}
