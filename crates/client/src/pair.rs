//! Both ends of a room in one call, for programs that play both.

use crate::{Connection, Endpoint, Error, Mac, Phone};
use tokio::try_join;

/// A Mac and a phone that have completed their handshake.
pub struct Pair {
    /// Holds the room secret, for the next [`connect`](Self::connect).
    pub mac: Mac,
    /// Paired, so it joins by the secret from now on.
    pub phone: Phone,
    /// The Mac's end of the encrypted session.
    pub at_mac: Connection,
    /// The phone's end of it.
    pub at_phone: Connection,
}

impl Pair {
    /// A whole first pairing: register, join by token, handshake, rotate.
    pub async fn first(mut mac: Mac, mac_relay: &Endpoint, phone_relay: &Endpoint) -> Result<Self, Error> {
        let phone = Phone::invited(mac.offer_pairing());
        let mut pair = Self::connect(mac, phone, mac_relay, phone_relay).await?;
        try_join!(pair.mac.rotate_secret(&mut pair.at_mac), pair.phone.accept_rotation(&mut pair.at_phone))?;
        Ok(pair)
    }

    /// Register, join and handshake, with the credentials that the two hold.
    pub async fn connect(
        mut mac: Mac,
        mut phone: Phone,
        mac_relay: &Endpoint,
        phone_relay: &Endpoint,
    ) -> Result<Self, Error> {
        let mut at_mac = mac.register(mac_relay).await?;
        let mut at_phone = phone.join(phone_relay).await?;
        try_join!(mac.handshake(&mut at_mac), phone.handshake(&mut at_phone))?;
        Ok(Self { mac, phone, at_mac, at_phone })
    }
}
