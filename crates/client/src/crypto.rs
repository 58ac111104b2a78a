//! The two ends' cryptography: X25519, HKDF-SHA256, AES-256-GCM and HMAC challenges.

use crate::Error;
use aes_gcm::Aes256Gcm;
use aes_gcm::aead::{Aead, KeyInit};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use hkdf::Hkdf;
use hmac::{Hmac, Mac};
use rand::distr::{Alphanumeric, SampleString};
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use tofu_relay_protocol::{KeyText, PeerKeys, SecretHash};
use x25519_dalek::{PublicKey, StaticSecret};

const SALT_PREFIX: &str = "remotedev-v2";
const GCM_NONCE_BYTES: usize = 12;
const SECRET_CHARS: usize = 32;

/// A room secret or a pairing token.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Secret(String);

impl Secret {
    pub(crate) fn random() -> Self {
        Self(Alphanumeric.sample_string(&mut rand::rng(), SECRET_CHARS))
    }

    pub(crate) fn hash(&self) -> SecretHash {
        SecretHash::of(&self.0)
    }

    /// The proof that this end knows the secret.
    pub(crate) fn prove(&self, challenge: &str) -> Result<String, Error> {
        let hmac = self.hmac(challenge).ok_or(Error::Handshake("the challenge is not base64"))?;
        Ok(BASE64.encode(hmac.finalize().into_bytes()))
    }

    pub(crate) fn is_proved_by(&self, challenge: &str, answer: &str) -> bool {
        self.hmac(challenge).zip(BASE64.decode(answer).ok()).is_some_and(|(hmac, tag)| hmac.verify_slice(&tag).is_ok())
    }

    fn hmac(&self, challenge: &str) -> Option<Hmac<Sha256>> {
        let hmac = Hmac::new_from_slice(self.0.as_bytes()).expect("HMAC takes a key of any length");
        Some(hmac.chain_update(BASE64.decode(challenge).ok()?))
    }
}

/// 32 random bytes in base64.
pub(crate) fn random_nonce() -> String {
    BASE64.encode(rand::random::<[u8; 32]>())
}

/// A device's lasting public key. Its private half has no part in this handshake, so it is not kept.
pub(crate) fn new_public_key() -> KeyText {
    public_text(&StaticSecret::from(rand::random::<[u8; 32]>()))
}

fn public_text(private: &StaticSecret) -> KeyText {
    BASE64.encode(PublicKey::from(private).as_bytes()).parse().expect("44 characters fit")
}

/// The key and nonce of one socket. Each peer that it meets gives another session key.
pub(crate) struct Ephemeral {
    private: StaticSecret,
    pub(crate) nonce: KeyText,
}

impl Ephemeral {
    pub(crate) fn random() -> Self {
        Self { private: rand::random::<[u8; 32]>().into(), nonce: random_nonce().parse().expect("44 characters fit") }
    }

    pub(crate) fn peer_keys(&self, public_key: &KeyText) -> PeerKeys {
        PeerKeys {
            public_key: public_key.clone(),
            session_nonce: Some(self.nonce.clone()),
            ephemeral_key: Some(public_text(&self.private)),
        }
    }

    pub(crate) fn agree(&self, peer: &PeerKeys) -> Result<SessionKey, Error> {
        let (Some(key), Some(nonce)) = (&peer.ephemeral_key, &peer.session_nonce) else {
            return Err(Error::Handshake("the peer gave no ephemeral key or no nonce"));
        };
        let key = BASE64.decode(key.as_str()).ok().and_then(|bytes| <[u8; 32]>::try_from(bytes).ok());
        let key = key.ok_or(Error::Handshake("the peer's ephemeral key is not 32 bytes in base64"))?;
        let shared = self.private.diffie_hellman(&key.into());
        if !shared.was_contributory() {
            return Err(Error::Handshake("the peer's ephemeral key is a point of low order"));
        }
        let mut nonces = [self.nonce.as_str(), nonce.as_str()];
        nonces.sort_unstable();
        let salt = [SALT_PREFIX, nonces[0], nonces[1]].concat();
        let mut session = [0; 32];
        let hkdf = Hkdf::<Sha256>::new(Some(salt.as_bytes()), shared.as_bytes());
        hkdf.expand(&[], &mut session).expect("32 bytes are within HKDF's reach");
        Ok(SessionKey(Box::new(Aes256Gcm::new(&session.into()))))
    }
}

pub(crate) struct SessionKey(Box<Aes256Gcm>);

impl SessionKey {
    /// Base64 of the nonce, the ciphertext and the tag.
    pub(crate) fn seal(&self, plaintext: &[u8]) -> String {
        let nonce: [u8; GCM_NONCE_BYTES] = rand::random();
        let sealed = self.0.encrypt(&nonce.into(), plaintext).expect("a message is far below GCM's 64 GiB");
        BASE64.encode([&nonce[..], &sealed].concat())
    }

    pub(crate) fn open(&self, payload: &str) -> Option<Vec<u8>> {
        let bytes = BASE64.decode(payload).ok()?;
        let (nonce, sealed) = bytes.split_first_chunk::<GCM_NONCE_BYTES>()?;
        self.0.decrypt(&(*nonce).into(), sealed).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The private keys of RFC 7748, section 6.1.
    const ALICE: &str = "77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a";
    const BOB: &str = "5dab087e624a8a4b79e17f8b83800ee66f3bb1292618b6fd1c2f8b27ff88e0eb";
    /// `{"type":"auth_ok"}`, sealed for those keys and the nonces below by Python's `cryptography` package.
    const SEALED_ELSEWHERE: &str = "AAECAwQFBgcICQoL71GYeCzQc69KnRpbctARQ0ncWmj9kWBqluhp37zSlqeb7A==";

    fn end(private: &str, nonce: &str) -> Ephemeral {
        let private: [u8; 32] = hex::decode(private).unwrap().try_into().unwrap();
        Ephemeral { private: private.into(), nonce: nonce.parse().unwrap() }
    }

    fn session_keys() -> [SessionKey; 2] {
        let (mac, phone, public_key) = (end(ALICE, "bWFj"), end(BOB, "Ym9i"), new_public_key());
        [mac.agree(&phone.peer_keys(&public_key)).unwrap(), phone.agree(&mac.peer_keys(&public_key)).unwrap()]
    }

    fn base64_of_hex(digits: &str) -> String {
        BASE64.encode(hex::decode(digits).unwrap())
    }

    #[test]
    fn the_public_key_is_that_of_rfc_7748() {
        let expected = base64_of_hex("8520f0098930a754748b7ddcb43ef75a0dbf3a0d26381af4eba4a98eaa9b4e6a");
        assert_eq!(public_text(&end(ALICE, "bWFj").private).as_str(), expected);
    }

    #[test]
    fn both_ends_open_what_another_implementation_sealed() {
        for key in session_keys() {
            assert_eq!(key.open(SEALED_ELSEWHERE).unwrap(), br#"{"type":"auth_ok"}"#);
        }
    }

    #[test]
    fn each_sealing_differs_and_opens_at_the_other_end() {
        let [mac, phone] = session_keys();
        assert_ne!(mac.seal(b"ls"), mac.seal(b"ls"));
        assert_eq!(phone.open(&mac.seal(b"ls")).unwrap(), b"ls");
    }

    #[test]
    fn a_changed_or_shortened_payload_does_not_open() {
        let ([key, _], bytes) = (session_keys(), BASE64.decode(SEALED_ELSEWHERE).unwrap());
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            assert_eq!(key.open(&BASE64.encode(changed)), None);
            assert_eq!(key.open(&BASE64.encode(&bytes[..at])), None);
        }
    }

    #[test]
    fn a_challenge_is_answered_as_in_rfc_4231() {
        let (secret, challenge) = (Secret("Jefe".into()), BASE64.encode("what do ya want for nothing?"));
        let expected = base64_of_hex("5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843");
        assert_eq!(secret.prove(&challenge).unwrap(), expected);
        assert!(secret.is_proved_by(&challenge, &expected));
        assert!(!secret.is_proved_by(&random_nonce(), &expected));
        assert!(!Secret::random().is_proved_by(&challenge, &expected));
    }

    #[test]
    fn an_unusable_ephemeral_key_is_refused() {
        for key in [None, Some("not base64".into()), Some(BASE64.encode([9; 31])), Some(BASE64.encode([0; 32]))] {
            let ephemeral_key = key.map(|key| key.parse().unwrap());
            let peer = PeerKeys { ephemeral_key, ..Ephemeral::random().peer_keys(&new_public_key()) };
            assert!(matches!(Ephemeral::random().agree(&peer), Err(Error::Handshake(_))));
        }
    }
}
