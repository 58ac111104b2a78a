//! What the first start on a new embedded store makes and prints.

use anyhow::Result;
use std::path::PathBuf;
use tofu_relay_gateway::{AuthMode, Gateway, NewAccount, mac_steps};

pub const FIRST_ACCOUNT: &str = "Owner";

/// Makes the first account. The text has its key, so it is for standard output and never for the log.
pub async fn first_account(gateway: &Gateway, auth: AuthMode, token_file: Option<PathBuf>) -> Result<String> {
    let first = gateway.create_account(&NewAccount { name: FIRST_ACCOUNT.to_owned(), email: None, tier: None }).await?;
    let advice = if auth == AuthMode::Required {
        "\nUnder --auth required a phone needs a key too, and the iOS app most likely cannot present one. Under the\n\
         default, mac-only, a phone needs only the pairing code or the room's secret.\n"
    } else {
        ""
    };
    let token =
        token_file.map_or_else(|| "the admin token".to_owned(), |path| format!("the token in {}", path.display()));
    Ok(format!(
        "\nThis is a new relay, so it has made an account. Its key is shown only this once:

    {key}

If you lose it, `tofu-relay key issue {FIRST_ACCOUNT}` makes another while the relay runs. Give that command the relay's
--config, --data-dir and --admin-listen, if it has any.

The console is at http://{admin}/admin/ and asks for {token}

{steps}{advice}\n",
        key = first.key.reveal(),
        admin = gateway.admin_address(),
        steps = mac_steps::text(gateway.relay_url().as_ref()),
    ))
}
