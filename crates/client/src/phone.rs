//! The phone: it joins a room by token once, and by secret ever after.

use crate::crypto::{Ephemeral, Secret, new_public_key, random_nonce};
use crate::error::{Error, within};
use crate::handshake::{Step, UNEXPECTED_STEP, peer_changed};
use crate::{Connection, Endpoint, Invitation};
use tofu_relay_protocol::{ClientMessage, Join, KeyText, Role, RoomId};

/// What a phone keeps in its keychain: it outlives sockets.
#[derive(Clone)]
pub struct Phone {
    room_id: RoomId,
    public_key: KeyText,
    mac_public_key: KeyText,
    /// The pairing token until `paired`, then the room secret.
    credential: Secret,
    paired: bool,
}

impl Phone {
    /// A new phone that has scanned a Mac's QR code.
    pub fn invited(invitation: Invitation) -> Self {
        let Invitation { room_id, mac_public_key, token } = invitation;
        Self { room_id, public_key: new_public_key(), mac_public_key, credential: token, paired: false }
    }

    /// The room of the invitation.
    pub fn room_id(&self) -> &RoomId {
        &self.room_id
    }

    /// This phone's `join_room`, for a bare [`Socket`](crate::Socket). Each has a new ephemeral key and nonce.
    pub fn join_message(&self) -> ClientMessage {
        self.request(&Ephemeral::random())
    }

    /// Connects and asks for the phone's seat. A join has no reply of its own, so a refusal comes from
    /// [`handshake`](Self::handshake).
    pub async fn join(&self, relay: &Endpoint) -> Result<Connection, Error> {
        let mut connection = Connection::open(relay, &self.room_id, Role::Ios).await?;
        connection.ask_for_seat(&self.request(&connection.ephemeral)).await;
        Ok(connection)
    }

    /// Waits for the Mac; then each proves itself to the other. A first pairing trades the token for the secret.
    pub async fn handshake(&mut self, connection: &mut Connection) -> Result<(), Error> {
        let outcome = within(connection.time_limit, "handshake with the Mac", async {
            loop {
                let outcome = self.authenticate(connection).await;
                if !peer_changed(&outcome) {
                    return outcome;
                }
            }
        });
        outcome.await.inspect_err(|_| connection.end_session())
    }

    /// The other half of [`Mac::rotate_secret`](crate::Mac::rotate_secret).
    pub async fn accept_rotation(&mut self, connection: &mut Connection) -> Result<(), Error> {
        let step = within(connection.time_limit, "rotate_secret", Step::receive(connection)).await?;
        let Step::RotateSecret { new_secret } = step else { return Err(UNEXPECTED_STEP) };
        self.credential = new_secret;
        connection.send(&Step::RotateSecretAck).await
    }

    async fn authenticate(&mut self, connection: &mut Connection) -> Result<(), Error> {
        if connection.start_session().await? != self.mac_public_key {
            return Err(Error::Handshake("the Mac's key is not the one in the invitation"));
        }
        let Step::Challenge { nonce } = Step::receive_first(connection).await? else { return Err(UNEXPECTED_STEP) };
        connection.send(&Step::ChallengeResponse { hmac: self.credential.prove(&nonce)? }).await?;
        let Step::AuthOk = Step::receive(connection).await? else { return Err(UNEXPECTED_STEP) };
        let secret = if self.paired {
            self.credential.clone()
        } else {
            let Step::PairingCredentials { secret } = Step::receive(connection).await? else {
                return Err(UNEXPECTED_STEP);
            };
            secret
        };

        let nonce = random_nonce();
        connection.send(&Step::Challenge { nonce: nonce.clone() }).await?;
        let Step::ChallengeResponse { hmac } = Step::receive(connection).await? else { return Err(UNEXPECTED_STEP) };
        // A Mac that knew this phone before it paired again answers with the token.
        if !secret.is_proved_by(&nonce, &hmac) && !self.credential.is_proved_by(&nonce, &hmac) {
            return Err(Error::Handshake("the Mac does not know the room secret"));
        }
        (self.credential, self.paired) = (secret, true);
        Ok(())
    }

    fn request(&self, ephemeral: &Ephemeral) -> ClientMessage {
        let hash = self.credential.hash();
        ClientMessage::JoinRoom(Join {
            room_id: self.room_id.clone(),
            keys: ephemeral.peer_keys(&self.public_key),
            secret_hash: self.paired.then_some(hash),
            pairing_token_hash: (!self.paired).then_some(hash),
        })
    }
}
