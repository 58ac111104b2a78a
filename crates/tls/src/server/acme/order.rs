//! One order: an account, the challenge, and the certificate.

use super::authority::Authority;
use super::diagnosis::{Failure, kind};
use super::folder::{self, Folder};
use super::names::{Domain, Email};
use crate::server::served::Served;
use instant_acme::{
    Account, AuthorizationStatus, ChallengeType, Error, Identifier, NewAccount, NewOrder, Order, OrderStatus, Problem,
    RetryPolicy,
};
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::sign::CertifiedKey;
use std::sync::Arc;
use std::time::Duration;

const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(120));

/// Returns a new key and its chain, as PEM. The challenge stays in `served`, for the caller to remove.
pub async fn place(
    authority: &Authority,
    folder: &Folder,
    domain: &Domain,
    email: Option<&Email>,
    served: &Served,
) -> Result<String, Failure> {
    let mut order = open(authority, folder, domain, email).await?;
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        // An authority remembers a recent validation.
        if authorization.status == AuthorizationStatus::Pending {
            let mut challenge =
                authorization.challenge(ChallengeType::TlsAlpn01).ok_or(Error::Unsupported("TLS-ALPN-01"))?;
            let answer = answer(domain, challenge.key_authorization().digest().as_ref());
            *served.challenge.write() = Some(Arc::new(answer.map_err(Error::Other)?));
            challenge.set_ready().await?;
        }
    }
    match order.poll_ready(&POLLING).await {
        Ok(OrderStatus::Ready) => {}
        outcome => {
            let general = outcome.err().unwrap_or(Error::Str("the reason why the order failed"));
            return Err(failed_challenge(&mut order).await.map_or(general, Error::Api).into());
        }
    }
    let key = order.finalize().await?;
    Ok(key + &order.poll_certificate(&POLLING).await?)
}

/// With the stored account, or with a new one if the authority does not have that.
async fn open(
    authority: &Authority,
    folder: &Folder,
    domain: &Domain,
    email: Option<&Email>,
) -> Result<Order, Failure> {
    let builder = || Account::builder_with_http(Box::new(authority.clone()));
    let names = [Identifier::Dns(domain.as_str().to_owned())];
    let mailto = email.map(|email| format!("mailto:{}", email.as_str()));
    let contact = mailto.as_deref();
    if let Some(credentials) = folder::read_json(&folder.account).await {
        let ordering = async {
            let account = builder().from_credentials(credentials).await?;
            let order = account.new_order(&NewOrder::new(&names)).await?;
            // A changed address is no reason to go without a certificate.
            if contact.is_some() && account.update_contacts(contact.as_slice()).await.is_err() {
                tracing::warn!("the authority did not take --acme-email, and keeps the address that it had");
            }
            Ok(order)
        };
        match ordering.await {
            Err(Error::Api(problem)) if kind(&problem) == "accountDoesNotExist" => {}
            Err(Error::KeyRejected) => {}
            outcome => return Ok(outcome?),
        }
    }
    let new = NewAccount { contact: contact.as_slice(), terms_of_service_agreed: true, only_return_existing: false };
    let (account, credentials) = builder().create(&new, authority.directory.as_str().to_owned(), None).await?;
    folder::write_json(&folder.account, &credentials).await.map_err(Failure::Local)?;
    Ok(account.new_order(&NewOrder::new(&names)).await?)
}

/// The self-signed certificate that proves control of the name.
fn answer(domain: &Domain, digest: &[u8]) -> Result<CertifiedKey, Box<dyn std::error::Error + Send + Sync>> {
    let (mut params, key) = (CertificateParams::new([domain.as_str().to_owned()])?, KeyPair::generate()?);
    params.custom_extensions.push(CustomExtension::new_acme_identifier(digest));
    let secret = PrivatePkcs8KeyDer::from(key.serialize_der()).into();
    let signer = crate::crypto_provider().key_provider.load_private_key(secret)?;
    // Not `from_der`, whose check of the pair refuses the critical extension.
    Ok(CertifiedKey::new(vec![params.self_signed(&key)?.into()], signer))
}

/// An order says only that it failed. Its challenge says why.
async fn failed_challenge(order: &mut Order) -> Option<Problem> {
    let mut authorizations = order.authorizations();
    let mut authorization = authorizations.next().await?.ok()?;
    authorization.refresh().await.ok()?.challenges.iter().find_map(|challenge| challenge.error.clone())
}
