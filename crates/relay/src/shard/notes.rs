//! Counts, charges and audits what the switchboard decides.

use super::driver::Driver;
use crate::accounts::AuthenticatedKey;
use crate::capacity::Party;
use crate::telemetry::metrics;
use tofu_relay_protocol::{Role, RoomId};
use tofu_relay_store::history::AuditEvent;
use tofu_relay_store::{AccountId, Address, SocketId};
use tofu_relay_switchboard::Note;

impl Driver {
    pub fn record(&mut self, room: &RoomId, socket: SocketId, account: Option<AccountId>, note: Note) {
        let client = self.clients.get_mut(&socket);
        let address = client.as_ref().map(|client| Address(client.address));
        let event = |name| AuditEvent { account, address, ..AuditEvent::new(name).in_room(room) };
        match (note, client) {
            (Note::Pinned, client) => {
                client.and_then(|client| client.key.as_mut()).into_iter().for_each(AuthenticatedKey::forget_place);
                metrics().pins.add(1, &[]);
            }
            (Note::Rotated, _) => metrics().rotations.add(1, &[]),
            (Note::Parked, client) => {
                // Closing it for one would freeze the terminal of the Mac's other connection.
                client.into_iter().for_each(|client| client.socket.discard_large_messages());
            }
            (Note::Displaced(role), _) => {
                metrics().replacements.count(role.as_str());
                self.node.audit.log_once(&AuditEvent { role: Some(role), ..event("replacement") });
            }
            (Note::Refused(reason), _) => {
                metrics().refusals.count(reason);
                self.node.audit.log_once(&AuditEvent { reason: Some(reason.into()), ..event("refusal") });
            }
            (Note::RefusedByRoom(reason), _) => metrics().refusals.count(reason),
            (Note::Resent, _) => metrics().resends.add(1, &[]),
            (Note::Seated { role, owner }, Some(client)) => {
                if let (None, Some(owner)) = (&client.payer, owner) {
                    client.payer.insert(self.node.meters.of(owner)).load_account();
                }
                client.permit.count_as_seated(Party::of(client.payer.as_ref().map(|meter| meter.id), client.address));
                client.is_mac = role == Role::Mac;
                if client.is_mac {
                    client.presence =
                        client.payer.as_ref().map(|meter| meter.seat_mac(room.clone(), client.key.as_mut()));
                    self.just_seated.push(socket);
                }
            }
            (Note::Paired(Role::Mac, path), Some(client)) => {
                metrics().pairings.count(path.as_str());
                client.presence.iter_mut().for_each(|presence| presence.set_paired(true));
            }
            (Note::Unpaired, Some(client)) => {
                client.presence.iter_mut().for_each(|presence| presence.set_paired(false))
            }
            (Note::Seated { .. } | Note::Paired(..) | Note::Unpaired, _) => {}
        }
    }
}
