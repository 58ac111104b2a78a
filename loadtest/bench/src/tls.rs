//! The settings of a TLS client that asks the same work of every server.

use anyhow::Result;
use rustls::client::Resumption;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use rustls::{ClientConfig, NamedGroup, RootCertStore};
use tofu_relay_testkit::Certificates;

pub fn client_config(certificates: &Certificates) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(&certificates.ca_file)?)?;
    let mut provider = tofu_relay_tls::crypto_provider();
    // Given a choice, two servers may pick key exchanges of different cost.
    provider.kx_groups.retain(|group| group.name() == NamedGroup::X25519);
    let builder = ClientConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions()?;
    let mut config = builder.with_root_certificates(roots).with_no_client_auth();
    config.resumption = Resumption::disabled();
    Ok(config)
}
