//! What the server offers in a handshake: the key exchange, the protocol and session tickets.

use super::client_hello;
use crate::crypto_provider;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::crypto::{CryptoProvider, SupportedKxGroup};
use rustls::server::{ProducesTickets, ResolvesServerCert};
use std::sync::Arc;

/// rustls picks a key exchange by a ranking of its own, whichever key shares the client sent, and asks for the missing
/// one at the cost of a round trip. So each group has a configuration that leaves rustls no other choice.
pub struct Configs {
    /// rustls ranks the post-quantum exchange first, so this one serves for that too.
    pub with_all_groups: Arc<ServerConfig>,
    with_one_group: Vec<Arc<ServerConfig>>,
}

impl Configs {
    /// `other_protocol` is taken only from a client that does not offer HTTP.
    pub fn new(certificate: Arc<dyn ResolvesServerCert>, other_protocol: Option<&[u8]>) -> Self {
        // Tickets keep no state here. rustls's default, a cache of 256 sessions, would forget a phone within seconds.
        let tickets: Arc<dyn ProducesTickets> = Ticketer::new().expect("the system gives random bytes");
        let config = |kx_groups: Vec<&'static dyn SupportedKxGroup>| {
            let mut config =
                ServerConfig::builder_with_provider(CryptoProvider { kx_groups, ..crypto_provider() }.into())
                    .with_safe_default_protocol_versions()
                    .expect("the provider supports the default protocol versions")
                    .with_no_client_auth()
                    .with_cert_resolver(certificate.clone());
            config.alpn_protocols = [&b"http/1.1"[..]].into_iter().chain(other_protocol).map(Vec::from).collect();
            config.ignore_client_order = true;
            config.enable_secret_extraction = true;
            config.ticketer = tickets.clone();
            // A client needs one for its next connection, which brings the one after.
            config.send_tls13_tickets = 1;
            Arc::new(config)
        };
        let groups = crypto_provider().kx_groups;
        let classical = groups.iter().filter(|group| !group.name().post_quantum_secure());
        Self { with_one_group: classical.map(|group| config(vec![*group])).collect(), with_all_groups: config(groups) }
    }

    /// The configuration for the client whose first record this is.
    pub fn for_client(&self, record: &[u8]) -> Arc<ServerConfig> {
        let ours = self.with_all_groups.crypto_provider().kx_groups.iter().map(|group| group.name());
        let chosen = client_hello::choose_group(record, ours);
        let has_chosen = |config: &&Arc<ServerConfig>| Some(config.crypto_provider().kx_groups[0].name()) == chosen;
        self.with_one_group.iter().find(has_chosen).unwrap_or(&self.with_all_groups).clone()
    }
}
