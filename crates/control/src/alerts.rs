//! Words each event for a chat, and hands it to the webhook.

use crate::admin_api::{HistoryEntry, Names};
use crate::app::App;
use crate::narration;
use std::sync::Arc;

/// It returns only if there is no webhook.
pub async fn keep_sending(app: Arc<App>) {
    let Some(webhook) = &app.webhook else { return };
    loop {
        let entry = narration::of_now(&app, vec![webhook.next().await]).await.remove(0);
        webhook.deliver(serde_json::to_vec(&for_chat(entry)).expect("an entry has only string keys").into()).await;
    }
}

/// Only its `text` changes. That stands alone in a chat, so it also has the address, and what to do about a new phone.
fn for_chat(entry: HistoryEntry) -> HistoryEntry {
    let (HistoryEntry { event, names, .. }, plain) =
        (&entry, |name: &Option<String>| name.as_deref().map(without_markup));
    let names = Names {
        room_name: plain(&names.room_name),
        phone_name: plain(&names.phone_name),
        account_name: plain(&names.account_name),
        owner_name: plain(&names.owner_name),
    };
    let mut text = narration::sentence(event, &names).unwrap_or_default();
    text.extend(event.address.map(|address| format!(" That came from {address}.")));
    if let ("new_phone", Some(room), Some(phone)) = (&*event.event, &event.room_id, event.fingerprint) {
        text += &format!(" If it is not the owner's, run: tofu-relay room block {room} {phone}");
    }
    HistoryEntry { text, ..entry }
}

/// Each chat has its own escapes, and shows the others' as they are. So a sign that could begin a mention, a link or
/// formatting in any of them gives way to its full-width twin, and a dot within a word to a dot that makes no host name.
fn without_markup(name: &str) -> String {
    let next = name.chars().skip(1).chain([' ']);
    let twin = |(sign, next): (char, char)| match sign {
        '<' | '>' | '&' | '@' | '#' | '*' | '_' | '~' | '`' | '[' | ']' | '|' | '\\' | ':' | '/' => {
            char::from_u32(u32::from(sign) + 0xfee0).unwrap_or(' ')
        }
        '.' | '。' | '．' | '｡' if !next.is_whitespace() => '·',
        _ => sign,
    };
    name.chars().zip(next).map(twin).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_can_mention_nobody_and_link_nowhere() {
        assert_eq!(without_markup("Zoë O'Neil, Jr. (山田)"), "Zoë O'Neil, Jr. (山田)");
        assert_eq!(
            without_markup("<!channel> @all [x](https://a.example)"),
            "＜!channel＞ ＠all ［x］(https：／／a·example)"
        );
    }
}
