//! Checks the cryptography against outside judges: libsecp256k1's own MuSig2 here, and the BIPs'
//! vectors in `needs_vectors`.

mod needs_vectors;

use musig2::secp::Scalar;
use proptest::prelude::*;
use secp256k1::musig as native;

use crate::musig::{self, CommitteeSignature, KeySet};
use crate::testing::seeded;
use crate::*;

/// One signer's private key, and the randomness for its nonce.
type SignerSecrets = [[u8; 32]; 2];

/// What each step of one MuSig2 session gave.
#[derive(Debug, PartialEq)]
struct Transcript {
    joint_key: String,
    nonce_sum: PublicNonce,
    partials: Vec<PartialSignature>,
    signature: CommitteeSignature,
}

/// Returns `message` as the target of an ordinary signature, without an adaptor.
fn plain(message: &[u8]) -> musig::Target<'_> {
    musig::Target {
        message,
        adaptor: None,
    }
}

fn sign_with_ours(signers: &[SignerSecrets], message: &[u8; 32]) -> Transcript {
    let mut secrets = Vec::new();
    let mut public_keys = Vec::new();
    let mut public_nonces = Vec::new();
    for [key, rand] in signers {
        let key = Scalar::from_slice(key).unwrap();
        let nonce = musig::nonce_builder(*rand, key).build();
        public_keys.push(MemberKey(key.base_point_mul().serialize()));
        public_nonces.push(PublicNonce(nonce.public_nonce().serialize()));
        secrets.push((key, nonce));
    }
    let keys = KeySet::new(&musig::sorted(public_keys)).unwrap();
    let nonce_sum = musig::sum_nonces(public_nonces).unwrap();
    let aggregate = nonce_sum.aggregate().unwrap();
    let partials: Vec<_> = secrets
        .into_iter()
        .map(|(key, nonce)| keys.sign(key, nonce, &aggregate, plain(message)).unwrap())
        .collect();
    let signature = keys
        .combine(partials.clone(), &aggregate, plain(message))
        .unwrap();
    Transcript {
        joint_key: keys.key().to_string(),
        nonce_sum,
        partials,
        signature,
    }
}

fn sign_with_libsecp256k1(signers: &[SignerSecrets], message: &[u8; 32]) -> Transcript {
    let mut secrets = Vec::new();
    let mut public_keys = Vec::new();
    let mut public_nonces = Vec::new();
    for [key, rand] in signers {
        let pair = secp256k1::SecretKey::from_secret_bytes(*key)
            .unwrap()
            .keypair();
        let rand = native::SessionSecretRand::assume_uniformly_random(*rand);
        let (secret_nonce, public_nonce) = native::new_nonce_pair(
            rand,
            None,
            Some(pair.secret_key()),
            pair.public_key(),
            None,
            None,
        );
        public_keys.push(pair.public_key());
        public_nonces.push(public_nonce);
        secrets.push((pair, secret_nonce));
    }
    let mut sorted_keys: Vec<_> = public_keys.iter().collect();
    secp256k1::sort_pubkeys(&mut sorted_keys);
    let keys = native::KeyAggCache::new(&sorted_keys);
    let nonce_sum = native::AggregatedNonce::new(&Vec::from_iter(&public_nonces));
    let session = native::Session::new(&keys, nonce_sum, message);
    let partials: Vec<_> = secrets
        .into_iter()
        .map(|(pair, nonce)| session.partial_sign(nonce, &pair, &keys))
        .collect();
    let signature = session
        .partial_sig_agg(&Vec::from_iter(&partials))
        .assume_valid();
    Transcript {
        joint_key: keys.agg_pk().to_string(),
        nonce_sum: PublicNonce(nonce_sum.serialize()),
        partials: partials
            .iter()
            .map(|partial| PartialSignature(partial.serialize()))
            .collect(),
        signature: CommitteeSignature::Plain(signature.to_string().parse().unwrap()),
    }
}

#[test]
fn every_step_agrees_with_libsecp256k1s_musig() {
    let committees = prop::collection::vec(any::<SignerSecrets>(), 1..12);
    proptest!(seeded(24), |(signers in committees, message: [u8; 32])| {
        prop_assert_eq!(sign_with_ours(&signers, &message), sign_with_libsecp256k1(&signers, &message));
    });
}
