//! Where the Mac client waits for its sign-in code: always a port on the browser's own machine.

use crate::html;
use axum::response::Response;
use std::num::NonZeroU16;
use tofu_relay_relay::http::request::field;
use tofu_relay_store::SignInCode;

const MAX_STATE_BYTES: usize = 512;

pub struct Callback {
    port: NonZeroU16,
    state: String,
    /// The person has been told that they may have an account already, and goes on.
    pub wants_new_account: bool,
}

impl Callback {
    pub fn named_in(query: Option<&str>) -> Option<Self> {
        let port = field(query?.as_bytes(), "port").ok()??;
        let state: String = field(query?.as_bytes(), "state").ok()??;
        let wants_new_account = field(query?.as_bytes(), "new").ok()?.unwrap_or(false);
        (1..=MAX_STATE_BYTES).contains(&state.len()).then_some(Self { port, state, wants_new_account })
    }

    /// What [`named_in`](Self::named_in) reads.
    pub fn query(&self) -> String {
        let new = if self.wants_new_account { "&new=true" } else { "" };
        format!("port={}&state={}{new}", self.port, self.encoded_state())
    }

    pub fn origin(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn redirect(&self, code: &SignInCode) -> Response {
        html::redirect(&format!("{}/callback?code={}&state={}", self.origin(), code.reveal(), self.encoded_state()))
    }

    /// Not every reader of a query takes `+` for a space. A true plus sign has become `%2B` by then.
    fn encoded_state(&self) -> String {
        String::from_iter(form_urlencoded::byte_serialize(self.state.as_bytes())).replace('+', "%20")
    }
}
