//! What each reason for a refusal means, and what to do about it. The commands and the console both show it.

/// One or two lines. Commands stand in backticks.
pub fn meaning(reason: &str) -> &'static str {
    find(reason).unwrap_or("This release does not know that reason.")
}

pub(crate) fn find(reason: &str) -> Option<&'static str> {
    Some(match reason {
        "secret_mismatch" => {
            "Its room secret is not the stored one. Run `termonmac service restart`, to end its parked connection.\n\
             If it has made a new room, pair its phones again. If it is the right Mac and still refused: `room forget`."
        }
        "key_mismatch" => {
            "It knows the secret, but its key is not the pinned one. Run `termonmac service restart` on it.\n\
             If it has made a new room, pair its phones again. If it is the right Mac and still refused: `room forget`."
        }
        "account_mismatch" => {
            "It is not signed in to the account that owns the room.\n\
             On a Mac, sign in to that account, and then run `termonmac service restart`."
        }
        "unwanted_phone" => {
            "The Mac hung up on it three times in a row, as it does on a phone that it has removed or never paired.\n\
             Its key is refused for ten minutes. To let it in, pair it again with `termonmac pair`."
        }
        "blocked_phone" => {
            "An admin has blocked this phone, and it is still trying. If it was found, run `room unblock`."
        }
        "unknown_phone" => {
            "The room has a block, so its secret admits no new phone. If it is the owner's, run `termonmac pair`.\n\
             If not, a blocked phone may be trying under another key, and stays out."
        }
        "macs_evict_each_other" => {
            "Two connections kept taking the Mac's seat, so one was parked. `termonmac service restart` ends it.\n\
             If a second Mac is a clone, run `termonmac reset` there, answer `n`, and set the relay's address again."
        }
        "key_missing" | "key_unknown" => {
            "`--auth required` refused a phone that had no key of this relay. The iOS app most likely cannot get one.\n\
             Start the relay with the default, `--auth mac-only`."
        }
        "bad_credential" => {
            "It has neither the room's secret nor its pairing token. Pair it again.\n\
             If the relay was just restored from a backup, first try again once the Mac is back."
        }
        "token_used" => "The pairing code had been used already. Make a new one with `termonmac pair`.",
        "token_expired" => "The pairing code had expired. Make a new one with `termonmac pair`.",
        "key_expired" => {
            "Its key went unused for 30 days. A Mac refreshes it by itself.\n\
             If it does not, sign in again, and then run `termonmac service restart`."
        }
        "key_revoked" => "Its key was revoked. Sign in again, and then run `termonmac service restart`.",
        "account_suspended" => "Its account is suspended. After `account restore`, the Mac comes back by itself.",
        "not_allowed" => {
            "`--allow` does not admit its owner, as the provider described them at their last sign-in.\n\
             The Mac comes back by itself once the list admits them. If it does already, they must sign in again."
        }
        "sign_in_unlinked" => {
            "Someone with this account's email signed in through a provider for the first time.\n\
             If it is the account's owner, run `account link` with the id that their page shows."
        }
        "room_limit" => {
            "Other rooms use up the account's room quota. See `room list --account` and `account set-tier`."
        }
        "quota" => "The account had spent its credits. See `account grant` and `account set-tier`.",
        "too_many_keys" => "The account has too many valid keys and tokens. Revoke some with `key revoke`.",
        _ => return None,
    })
}
