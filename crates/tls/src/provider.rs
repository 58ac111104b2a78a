//! The cryptography of every TLS connection that the relay makes or accepts.

use rustls::CipherSuite;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{default_provider, kx_group};

/// AWS-LC, with key exchanges and cipher suites in the order of our preference.
pub fn crypto_provider() -> CryptoProvider {
    // As a client, rustls sends key shares for the first two. P-384 costs several times what the others do.
    let kx_groups = vec![kx_group::X25519MLKEM768, kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    let mut provider = CryptoProvider { kx_groups, ..default_provider() };
    // Most processors have instructions for SHA-256, and none for SHA-384.
    provider.cipher_suites.sort_by_key(|suite| suite.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
    provider
}
