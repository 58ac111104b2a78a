//! What the first start on a new embedded store makes and prints.

use crate::data_folder;
use anyhow::{Context, Result, ensure};
use std::io::{self, IsTerminal};
use std::path::Path;
use tofu_relay_control::mac_steps;
use tofu_relay_relay::{AuthMode, Config, Tiers};
use tofu_relay_store::accounts::{self, KeyPair};
use tofu_relay_store::{AccountId, Store};

pub const FIRST_ACCOUNT: &str = "Owner";
const KEY_FILE: &str = "first-key";

/// Anything but a terminal may be a log. So is the terminal of a container's first process, under `docker run -t`,
/// and that process may be an init or a shell.
pub fn shows_key() -> bool {
    io::stdout().is_terminal() && std::process::id() != 1 && std::os::unix::process::parent_id() != 1
}

/// Makes the first account. The text may have its key, so it is for standard output and never for the log.
pub async fn first_account(config: &Config, store: &Store, folder: &Path, is_token_given: bool) -> Result<String> {
    let first = KeyPair::generate(AccountId::random());
    let about_key = if shows_key() {
        format!("Its key is shown only this once:\n\n    {}", first.key.reveal())
    } else {
        // Before the account, so that there is never one whose key nobody has.
        let path = folder.join(KEY_FILE);
        data_folder::write_secret(&path, first.key.reveal()).context("no first account was made")?;
        format!("Its key is in this file, which you can delete once you have the key:\n\n    {}", path.display())
    };
    let is_made = accounts::create_indexed(store, &first, FIRST_ACCOUNT, None, Tiers::DEFAULT).await?;
    ensure!(is_made, "the first account's id is taken");

    let advice = if config.auth == AuthMode::Required {
        "\nUnder --auth required a phone needs a key too, and the iOS app most likely cannot present one. Under the\n\
         default, mac-only, a phone needs only the pairing code or the room's secret.\n"
    } else {
        ""
    };
    let token = if is_token_given {
        "the admin token".to_owned()
    } else {
        format!("the token in {}", data_folder::admin_token_path(folder).display())
    };
    Ok(format!(
        "\nThis is a new relay, so it has made an account. {about_key}

If you lose it, `tofu-relay key issue {FIRST_ACCOUNT}` makes another while the relay runs. Give that command the relay's
--config, --data-dir and --admin-listen, if it has any.

The console is at http://{admin}/admin/ and asks for {token}

{steps}{advice}\n",
        admin = config.admin_listen,
        steps = mac_steps::text(config.relay_url().as_ref()),
    ))
}
