//! What macOS and iOS demand of a server's certificate beyond a trusted chain (<https://support.apple.com/103769>).

use rustls::pki_types::CertificateDer;
use x509_parser::der_parser::{Oid, oid};
use x509_parser::num_bigint::BigUint;
use x509_parser::oid_registry::{OID_PKCS1_MD5WITHRSAENC, OID_PKCS1_SHA1WITHRSA};
use x509_parser::prelude::{GeneralName, X509Certificate, parse_x509_certificate};
use x509_parser::public_key::PublicKey;

const DAY_SECONDS: u64 = 24 * 3600;
const MAX_DAYS: u64 = 825;
const MIN_RSA_BITS: u64 = 2048;
/// 2019-07-01. A certificate that starts earlier may live for any time, and needs no extended key usage.
const STRICT_SINCE: i64 = 1_561_939_200;
const ECDSA_WITH_SHA1: Oid = oid!(1.2.840.10045.4.1);
const WEAK_SIGNATURES: [Oid; 3] = [OID_PKCS1_MD5WITHRSAENC, OID_PKCS1_SHA1WITHRSA, ECDSA_WITH_SHA1];

/// A sentence with every fault and its remedy, if Apple's devices refuse this chain. The leaf comes first.
pub fn apple_refusal(chain: &[CertificateDer<'_>]) -> Option<String> {
    let chain = Vec::from_iter(chain.iter().map_while(|der| Some(parse_x509_certificate(der).ok()?.1)));
    let (leaf, authorities) = chain.split_first()?;
    let (from, until) = (leaf.validity.not_before.timestamp(), leaf.validity.not_after.timestamp());
    let (is_recent, days) = (from >= STRICT_SINCE, u64::try_from(until - from).unwrap_or(0).div_ceil(DAY_SECONDS));
    // Nobody checks a root's signature on itself.
    let mut signed = authorities.iter().filter(|it| it.subject() != it.issuer()).chain([leaf]);
    let rules = [
        (is_recent && days > MAX_DAYS, &*format!("lives {days} days"), &*format!("a life of at most {MAX_DAYS} days")),
        (is_recent && !is_for_servers(leaf), "lacks the usage serverAuth", "extendedKeyUsage=serverAuth"),
        (!names_a_host(leaf), "names no host in a subjectAltName", "subjectAltName=DNS:HOST"),
        (
            signed.any(|it| WEAK_SIGNATURES.contains(&it.signature_algorithm.algorithm)),
            "has a SHA-1 or MD5 signature in its chain",
            "SHA-256 signatures",
        ),
        (
            chain.iter().any(has_short_rsa_key),
            "has a short RSA key in its chain",
            &*format!("keys of at least {MIN_RSA_BITS} bits"),
        ),
    ];
    let (faults, remedies): (Vec<_>, Vec<_>) =
        rules.into_iter().filter_map(|(is_broken, fault, remedy)| is_broken.then_some((fault, remedy))).unzip();
    (!faults.is_empty()).then(|| {
        let (faults, remedies) = (faults.join(" and "), remedies.join(" and "));
        format!("Macs and iPhones refuse the TLS certificate, because it {faults}: issue one with {remedies}")
    })
}

fn is_for_servers(leaf: &X509Certificate) -> bool {
    matches!(leaf.extended_key_usage(), Ok(Some(usage)) if usage.value.server_auth)
}

fn names_a_host(leaf: &X509Certificate) -> bool {
    let is_host = |name: &GeneralName| matches!(name, GeneralName::DNSName(_) | GeneralName::IPAddress(_));
    matches!(leaf.subject_alternative_name(), Ok(Some(names)) if names.value.general_names.iter().any(is_host))
}

fn has_short_rsa_key(certificate: &X509Certificate) -> bool {
    let key = certificate.public_key().parsed();
    matches!(key, Ok(PublicKey::RSA(key)) if BigUint::from_bytes_be(key.modulus).bits() < MIN_RSA_BITS)
}

#[cfg(test)]
mod tests {
    use super::*;
    use rcgen::ExtendedKeyUsagePurpose::{Any, ClientAuth, ServerAuth};
    use rcgen::{CertificateParams, KeyPair, SanType, date_time_ymd};
    use std::time::Duration;

    /// Of a certificate that is as long-lived as it may be, after `edit`.
    fn refusal(edit: fn(&mut CertificateParams)) -> Option<String> {
        let mut params = CertificateParams::new(["relay.test".to_owned()]).unwrap();
        params.not_before = date_time_ymd(2019, 7, 1);
        params.not_after = params.not_before + Duration::from_secs(825 * DAY_SECONDS);
        params.extended_key_usages = vec![ClientAuth, ServerAuth];
        edit(&mut params);
        apple_refusal(&[params.self_signed(&KeyPair::generate().unwrap()).unwrap().into()])
    }

    #[test]
    fn each_rule_holds_up_to_its_edge() {
        assert_eq!(refusal(|_| ()), None);
        assert_eq!(refusal(|it| it.subject_alt_names = vec![SanType::IpAddress([192, 0, 2, 1].into())]), None);
        assert_eq!(refusal(|it| (it.not_before, it.extended_key_usages) = (date_time_ymd(2019, 6, 30), vec![])), None);
        let says = |edit, words| assert!(refusal(edit).unwrap().contains(words), "{words}");
        says(|it| it.not_after += Duration::from_secs(1), "because it lives 826 days: ");
        says(|it| it.extended_key_usages = vec![ClientAuth, Any], "because it lacks the usage serverAuth: ");
        says(|it| it.subject_alt_names = vec![SanType::Rfc822Name("a@b.test".try_into().unwrap())], "it names no host");
    }
}
