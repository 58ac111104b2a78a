//! The Mac: it owns a room, invites phones, and rotates the secret.

use crate::crypto::{Ephemeral, Secret, new_public_key, random_nonce};
use crate::error::{Error, within};
use crate::handshake::{Step, UNEXPECTED_STEP, peer_changed};
use crate::{Connection, Endpoint};
use rand::distr::{Alphanumeric, SampleString};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use tofu_relay_protocol::{ClientMessage, KeyText, PeerKeys, Register, Role, RoomId, ServerMessage};

/// How long a pairing token can be used.
const TOKEN_LIFETIME: Duration = Duration::from_secs(300);
const ROOM_ID_CHARS: usize = 10;

/// What a phone reads from the pairing QR code.
#[derive(Clone)]
pub struct Invitation {
    pub(crate) room_id: RoomId,
    pub(crate) mac_public_key: KeyText,
    pub(crate) token: Secret,
}

#[derive(Clone)]
struct Offer {
    token: Secret,
    expires_at: u64,
}

/// What a Mac keeps on disk: it outlives sockets.
#[derive(Clone)]
pub struct Mac {
    room_id: RoomId,
    public_key: KeyText,
    secret: Secret,
    offer: Option<Offer>,
    known_phones: Vec<KeyText>,
}

impl Default for Mac {
    fn default() -> Self {
        Self::new()
    }
}

impl Mac {
    /// A Mac with a new room, key and secret.
    pub fn new() -> Self {
        let id = Alphanumeric.sample_string(&mut rand::rng(), ROOM_ID_CHARS).to_ascii_uppercase();
        Self::for_room(id.parse().expect("capitals and digits make a room id"))
    }

    /// A Mac with a new key and secret. For a room that is pinned already, that is an impostor.
    pub fn for_room(room_id: RoomId) -> Self {
        Self { room_id, public_key: new_public_key(), secret: Secret::random(), offer: None, known_phones: Vec::new() }
    }

    /// The room that this Mac registers.
    pub fn room_id(&self) -> &RoomId {
        &self.room_id
    }

    /// The long-term key, which the relay pins at the room's first use.
    pub fn public_key(&self) -> &KeyText {
        &self.public_key
    }

    /// Makes a pairing token. The relay learns of it at the next [`register`](Self::register) or
    /// [`update_room`](Self::update_room).
    pub fn offer_pairing(&mut self) -> Invitation {
        let expires_at = (SystemTime::now() + TOKEN_LIFETIME).duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let token = Secret::random();
        self.offer = Some(Offer { token: token.clone(), expires_at });
        Invitation { room_id: self.room_id.clone(), mac_public_key: self.public_key.clone(), token }
    }

    /// This Mac's `register_room`, for a bare [`Socket`](crate::Socket). Each has a new ephemeral key and nonce.
    pub fn register_message(&self) -> ClientMessage {
        self.registration(Ephemeral::random().peer_keys(&self.public_key))
    }

    /// Connects and takes the Mac's seat.
    pub async fn register(&self, relay: &Endpoint) -> Result<Connection, Error> {
        let mut connection = Connection::open(relay, &self.room_id, Role::Mac).await?;
        connection.ask_for_seat(&self.registration(connection.ephemeral.peer_keys(&self.public_key))).await;
        match within(relay.time_limit, "room_registered", connection.next()).await? {
            ServerMessage::RoomRegistered { room_id, .. } if room_id == self.room_id => Ok(connection),
            _ => Err(Error::Protocol("register_room was not answered with this room's room_registered".into())),
        }
    }

    /// Tells the relay the current secret and token, from the seat. There is no reply.
    pub async fn update_room(&self, connection: &mut Connection) -> Result<(), Error> {
        let session_nonce = Some(connection.ephemeral.nonce.clone());
        let keys = PeerKeys { public_key: self.public_key.clone(), session_nonce, ephemeral_key: None };
        connection.socket.send(&self.registration(keys)).await
    }

    /// Waits for a phone; then each proves itself to the other. A phone that brings the token is given the secret.
    pub async fn handshake(&mut self, connection: &mut Connection) -> Result<(), Error> {
        let outcome = within(connection.time_limit, "handshake with a phone", async {
            loop {
                let outcome = self.authenticate(connection).await;
                if !peer_changed(&outcome) {
                    return outcome;
                }
            }
        });
        outcome.await.inspect_err(|_| connection.end_session())
    }

    /// Gives the phone a new secret and, once it has acknowledged that, tells the relay.
    pub async fn rotate_secret(&mut self, connection: &mut Connection) -> Result<(), Error> {
        let new_secret = Secret::random();
        connection.send(&Step::RotateSecret { new_secret: new_secret.clone() }).await?;
        let Step::RotateSecretAck =
            within(connection.time_limit, "rotate_secret_ack", Step::receive(connection)).await?
        else {
            return Err(UNEXPECTED_STEP);
        };
        self.secret = new_secret;
        self.update_room(connection).await
    }

    async fn authenticate(&mut self, connection: &mut Connection) -> Result<(), Error> {
        let phone = connection.start_session().await?;
        let known = self.known_phones.contains(&phone);
        let nonce = random_nonce();
        connection.send(&Step::Challenge { nonce: nonce.clone() }).await?;
        let Step::ChallengeResponse { hmac } = Step::receive_first(connection).await? else {
            return Err(UNEXPECTED_STEP);
        };

        let spent = self.offer.take_if(|offer| offer.token.is_proved_by(&nonce, &hmac));
        if spent.is_none() && !(known && self.secret.is_proved_by(&nonce, &hmac)) {
            return Err(Error::Handshake("the phone has no pairing token, and is not a known one with the secret"));
        }
        if !known {
            self.known_phones.push(phone);
        }
        connection.send(&Step::AuthOk).await?;
        if spent.is_some() {
            connection.send(&Step::PairingCredentials { secret: self.secret.clone() }).await?;
        }

        let Step::Challenge { nonce } = Step::receive(connection).await? else { return Err(UNEXPECTED_STEP) };
        let proof = spent.as_ref().filter(|_| known).map_or(&self.secret, |offer| &offer.token);
        connection.send(&Step::ChallengeResponse { hmac: proof.prove(&nonce)? }).await
    }

    fn registration(&self, keys: PeerKeys) -> ClientMessage {
        ClientMessage::RegisterRoom(Register {
            room_id: self.room_id.clone(),
            secret_hash: self.secret.hash(),
            keys,
            pairing_token_hash: self.offer.as_ref().map(|offer| offer.token.hash()),
            pairing_token_expires_at: self.offer.as_ref().map(|offer| offer.expires_at),
        })
    }
}
