//! Every setting. Each is a flag, a `TOFU_RELAY_` variable and a key in the configuration file.

pub struct Setting {
    pub name: &'static str,
    pub value_name: &'static str,
    pub default: Option<&'static str>,
    pub help: &'static str,
}

impl Setting {
    pub fn variable(&self) -> String {
        format!("TOFU_RELAY_{}", self.name.to_uppercase().replace('-', "_"))
    }

    pub fn is_path(&self) -> bool {
        matches!(self.value_name, "FILE" | "DIR")
    }

    pub fn is_list(&self) -> bool {
        self.value_name == "LIST"
    }
}

macro_rules! settings {
    ($($constant:ident: $name:literal $value_name:literal $(= $default:literal)?, $help:literal;)*) => {
        $(pub const $constant: &Setting =
            &Setting { name: $name, value_name: $value_name, default: settings!(@option $($default)?), help: $help };)*
        pub const ALL: &[&Setting] = &[$($constant),*];
    };
    (@option) => { None };
    (@option $value:literal) => { Some($value) };
}

settings! {
    CONFIG: "config" "FILE",
        "A TOML file of these settings. A flag overrides a variable, which overrides the file";
    LISTEN: "listen" "ADDRESS" = "127.0.0.1:8787",
        "Where Macs and phones connect. With --domain, the default is port 443 of every IPv4 and IPv6 address";
    DOMAIN: "domain" "NAME",
        "Get and renew a certificate for this name by ACME, which agrees to the authority's terms. Port 443 of the name must lead to this relay";
    ACME_DIRECTORY: "acme-directory" "URL" = "https://acme-v02.api.letsencrypt.org/directory",
        "The certificate authority, Let's Encrypt by default";
    ACME_CA_FILE: "acme-ca-file" "FILE",
        "PEM certificates to trust for --acme-directory, in place of the system's";
    ACME_EMAIL: "acme-email" "ADDRESS",
        "A contact address for the certificate authority";
    PUBLIC_URL: "public-url" "URL",
        "The relay's address behind a proxy or under a sub-path, such as https://example.com/relay. The steps for the Mac name it";
    ADMIN_LISTEN: "admin-listen" "ADDRESS" = "127.0.0.1:9787",
        "Where /metrics, the admin API and the console (/admin/) are served. Keep it private";
    ADMIN_TOKEN: "admin-token" "TOKEN",
        "The secret that the admin commands and /admin require; 16 characters or more. If none is given, a relay on the embedded store makes one in its data folder, and a relay on Redis turns /admin off";
    ADMIN_TOKEN_FILE: "admin-token-file" "FILE",
        "A file that holds the admin token, in place of --admin-token";
    REDIS_URL: "redis-url" "URL",
        "Use Redis or Valkey, not the embedded store: redis://, rediss://, redis+sentinel:// or redis+cluster://";
    REDIS_PASSWORD_FILE: "redis-password-file" "FILE",
        "A file that holds the Redis password, so that --redis-url need not contain it";
    DATA_DIR: "data-dir" "DIR",
        "The folder of the embedded store and of automatic certificates. Beside --redis-url, it needs --domain. By default, tofu-relay in the user's data folder";
    AUTH: "auth" "MODE" = "mac-only",
        "Who needs a key: mac-only, required (phones too) or open (nobody)";
    TIERS: "tiers" "LIST",
        "Limits for accounts, as NAME:CREDITS:ROOMS:SESSIONS with commas between, such as free:1000:4:4. 0 credits means unlimited. A new account is on the tier named default, which has unlimited credits, 32 rooms and 32 sessions unless this list defines it";
    OIDC_ISSUER: "oidc-issuer" "URL",
        "Let people sign in through this OpenID Connect provider, such as https://accounts.google.com. It needs a client id, its secret and --allow";
    OIDC_CLIENT_ID: "oidc-client-id" "ID",
        "The relay's client id at that provider";
    OIDC_CLIENT_SECRET: "oidc-client-secret" "SECRET",
        "That client's secret";
    OIDC_CLIENT_SECRET_FILE: "oidc-client-secret-file" "FILE",
        "A file that holds the secret, in place of --oidc-client-secret";
    OIDC_NAME: "oidc-name" "TEXT",
        "What the sign-in page calls that provider. By default, Google or the issuer's host";
    GITHUB_CLIENT_ID: "github-client-id" "ID",
        "Let people sign in with GitHub, through the OAuth app that has this client id. It needs the app's secret and --allow";
    GITHUB_CLIENT_SECRET: "github-client-secret" "SECRET",
        "That app's client secret";
    GITHUB_CLIENT_SECRET_FILE: "github-client-secret-file" "FILE",
        "A file that holds the secret, in place of --github-client-secret";
    GITHUB_URL: "github-url" "URL" = "https://github.com",
        "The address of GitHub, for GitHub Enterprise";
    ALLOW: "allow" "LIST",
        "Who may sign in through a provider, and stay signed in, with commas between: ana@example.com, @example.com, github:USER, github-org:ORGANISATION, or everyone. Only a verified email address counts";
    SIGN_IN_TIER: "sign-in-tier" "TIER" = "default",
        "The tier of an account that a first sign-in makes";
    SIGN_IN_CONTACT: "sign-in-contact" "TEXT",
        "Whom to ask, for the page that turns someone away, such as it@example.com";
    SIGN_IN_CA_FILE: "sign-in-ca-file" "FILE",
        "PEM certificates to trust for the providers, in place of the system's";
    HEARTBEAT_TIMEOUT: "heartbeat-timeout" "TIME" = "90s",
        "A socket that is silent for this long is closed";
    DRAIN_TIMEOUT: "drain-timeout" "TIME" = "30s",
        "After SIGTERM, sockets are closed spread over this time";
    TRUSTED_PROXIES: "trusted-proxies" "LIST",
        "Addresses or networks, with commas between, whose X-Forwarded-For is believed, or none. By default, loopback is believed unless the relay has TLS itself";
    MAX_SOCKETS: "max-sockets" "COUNT",
        "Beyond this many sockets, the account with the most gives way, or an upgrade gets 503. By default, what the limit on open files allows, up to 250000";
    MAX_BUFFERED_BYTES: "max-buffered-bytes" "SIZE" = "1GiB",
        "How much data all sockets together may have buffered. Beyond it, the account that holds the most loses sockets";
    TLS_CERT: "tls-cert" "FILE",
        "A PEM certificate chain for the public listener. It is reloaded when it changes";
    TLS_KEY: "tls-key" "FILE",
        "The PEM private key of that certificate";
    LOG_FORMAT: "log-format" "FORMAT" = "text",
        "text or json";
    LOG_LEVEL: "log-level" "LEVEL" = "info",
        "How much to log: off, error, warn, info, debug or trace. A list such as warn,audit=info gives a part of the relay its own level";
}
