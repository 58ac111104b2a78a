//! A private certificate authority, and a Redis that wants TLS and an ACL user.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rcgen::{BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair};
use tempfile::TempDir;

use crate::{RedisBuilder, RedisServer};

/// All that the relay's Redis user needs, on any topology.
///
/// It can do without `info` (for its warnings), `client|reply` (which makes publishing cheaper), `select` (on database 0),
/// and, unless it is on a cluster, the four that follow that.
pub const RELAY_ACL: &str = "~tr:* &tr:* +eval +evalsha +publish +subscribe +scan \
    +time +get +set +del +exists +incr +pexpire +pttl +hget +hset +hdel +hgetall +hlen \
    +zadd +zscore +zrem +zcard +zcount +zrange +zremrangebyscore \
    +info +bgsave +client|reply +select +spublish +ssubscribe +asking +cluster|slots";

const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
const HOSTS: [&str; 2] = ["localhost", "127.0.0.1"];

/// PEM files: a new authority, and its certificate for `localhost` and `127.0.0.1`, good for a server or a client.
pub struct Certificates {
    pub ca_file: PathBuf,
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    _dir: TempDir,
}

impl Certificates {
    pub fn generate() -> Self {
        Self::save(issue(&HOSTS))
    }

    pub(crate) fn also_for(hosts: &[&str]) -> Self {
        Self::save(issue(&[&HOSTS, hosts].concat()))
    }

    /// For `localhost` alone.
    pub fn without_address() -> Self {
        Self::save(issue(&HOSTS[..1]))
    }

    /// One certificate in both files, marked as an authority, as by `openssl req -x509`.
    pub fn self_signed() -> Self {
        Self::self_signed_with(|_| ())
    }

    /// Like [`self_signed`](Self::self_signed), but valid for the year before `end`.
    pub fn ending_at(end: SystemTime) -> Self {
        Self::self_signed_with(|params| (params.not_before, params.not_after) = ((end - YEAR).into(), end.into()))
    }

    /// Like [`self_signed`](Self::self_signed), but for ten years from now and without an extended key usage.
    pub fn refused_by_apple() -> Self {
        let now = SystemTime::now();
        Self::self_signed_with(|params| {
            (params.not_before, params.not_after) = (now.into(), (now + 10 * YEAR).into());
            params.extended_key_usages.clear();
        })
    }

    fn self_signed_with(edit: impl FnOnce(&mut CertificateParams)) -> Self {
        Self::save(KeyPair::generate().and_then(|key| {
            let mut params = authority(&HOSTS)?;
            params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
            edit(&mut params);
            let pem = params.self_signed(&key)?.pem();
            Ok([pem.clone(), pem, key.serialize_pem()])
        }))
    }

    fn save(pems: Result<[String; 3], rcgen::Error>) -> Self {
        let dir = TempDir::with_prefix("tofu-relay-test-").expect("a folder for certificates");
        let [ca, cert, key] = pems.expect("certificates are generated");
        let write = |name: &str, pem: String| {
            let path = dir.path().join(name);
            std::fs::write(&path, pem).expect("the PEM file is written");
            path
        };
        Self {
            ca_file: write("ca.pem", ca),
            cert_file: write("cert.pem", cert),
            key_file: write("key.pem", key),
            _dir: dir,
        }
    }
}

fn params(hosts: &[&str]) -> Result<CertificateParams, rcgen::Error> {
    CertificateParams::new(Vec::from_iter(hosts.iter().map(ToString::to_string)))
}

fn authority(hosts: &[&str]) -> Result<CertificateParams, rcgen::Error> {
    let mut ca = params(hosts)?;
    ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    ca.distinguished_name.push(DnType::CommonName, "tofu-relay test authority");
    Ok(ca)
}

fn issue(hosts: &[&str]) -> Result<[String; 3], rcgen::Error> {
    let (ca, ca_key, key) = (authority(&[])?, KeyPair::generate()?, KeyPair::generate()?);
    let ca_pem = ca.self_signed(&ca_key)?.pem();
    let mut leaf = params(hosts)?;
    leaf.distinguished_name.push(DnType::CommonName, "localhost");
    Ok([ca_pem, leaf.signed_by(&key, &Issuer::new(ca, ca_key))?.pem(), key.serialize_pem()])
}

/// A Redis with TLS and a user who has only [`RELAY_ACL`].
pub struct SecureRedis {
    /// Its own URL is a plain port and a login that are only for the test's commands.
    pub server: RedisServer,
    pub certificates: Arc<Certificates>,
}

impl SecureRedis {
    pub const USER: &str = "relay";
    pub const PASSWORD: &str = "the-relay-user-password";

    /// Needs a server built with TLS. Debian's is; the Valkey that `cargo xtask test` can get is not.
    pub fn start() -> Self {
        Self::with_certificates(Certificates::generate())
    }

    pub fn with_certificates(certificates: Certificates) -> Self {
        let certificates = Arc::new(certificates);
        Self::start_with(RedisServer::builder().tls(certificates.clone()), certificates)
    }

    /// Only the ACL user, which any server can have.
    pub fn without_tls() -> Self {
        Self::start_with(RedisServer::builder(), Certificates::generate().into())
    }

    fn start_with(builder: RedisBuilder, certificates: Arc<Certificates>) -> Self {
        Self { server: with_relay_user(builder.password("the-default-user-password")).start(), certificates }
    }

    pub fn url(&self) -> String {
        relay_url("", std::slice::from_ref(&self.server), "", None)
    }
}

/// The URL by which the relay's user reaches these servers, with TLS if they have it.
pub(crate) fn relay_url(topology: &str, servers: &[RedisServer], path: &str, option: Option<String>) -> String {
    let hosts: Vec<_> = servers.iter().map(|server| format!("127.0.0.1:{}", server.service_port())).collect();
    let ca_file = servers[0].certificates().map(|files| format!("ca_file={}", files.ca_file.display()));
    let scheme = if ca_file.is_some() { "rediss" } else { "redis" };
    let query: String =
        ["?", "&"].iter().zip(ca_file.iter().chain(&option)).map(|(mark, pair)| format!("{mark}{pair}")).collect();
    let (user, password) = (SecureRedis::USER, SecureRedis::PASSWORD);
    format!("{scheme}{topology}://{user}:{password}@{}{path}{query}", hosts.join(","))
}

pub(crate) fn with_relay_user(builder: RedisBuilder) -> RedisBuilder {
    builder.args(["--user", SecureRedis::USER, "on", &format!(">{}", SecureRedis::PASSWORD)]).args(RELAY_ACL.split(' '))
}
