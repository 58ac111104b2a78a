//! The encrypted messages by which the two ends prove themselves and share the room secret.

use crate::crypto::Secret;
use crate::{Connection, Error};
use serde::{Deserialize, Serialize};
use tofu_relay_protocol::ErrorCode;

pub(crate) const UNEXPECTED_STEP: Error = Error::Handshake("the peer sent a message out of order");

#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(crate) enum Step {
    Challenge {
        nonce: String,
    },
    ChallengeResponse {
        hmac: String,
    },
    AuthOk,
    PairingCredentials {
        secret: Secret,
    },
    RotateSecret {
        #[serde(rename = "newSecret")]
        new_secret: Secret,
    },
    RotateSecretAck,
}

impl Step {
    pub(crate) async fn receive(connection: &mut Connection) -> Result<Self, Error> {
        serde_json::from_value(connection.receive().await?).map_err(|_| UNEXPECTED_STEP)
    }

    /// A session's first message. Before it may come what the peer sealed for this seat's previous holder.
    pub(crate) async fn receive_first(connection: &mut Connection) -> Result<Self, Error> {
        loop {
            match Self::receive(connection).await {
                Err(Error::Undecryptable) => {}
                outcome => return outcome,
            }
        }
    }
}

/// Whether the other seat emptied or changed hands, so that the handshake starts again with its next holder.
pub(crate) fn peer_changed(outcome: &Result<(), Error>) -> bool {
    matches!(outcome, Err(Error::PeerLeft(_) | Error::PeerRejoined | Error::Refused { code: ErrorCode::NoPeer, .. }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_are_spelled_as_the_real_clients_do() {
        for text in [
            r#"{"type":"challenge","nonce":"AA=="}"#,
            r#"{"type":"challenge_response","hmac":"AA=="}"#,
            r#"{"type":"auth_ok"}"#,
            r#"{"type":"pairing_credentials","secret":"s"}"#,
            r#"{"type":"rotate_secret","newSecret":"s"}"#,
            r#"{"type":"rotate_secret_ack"}"#,
        ] {
            assert_eq!(serde_json::to_string(&serde_json::from_str::<Step>(text).unwrap()).unwrap(), text);
        }
    }
}
