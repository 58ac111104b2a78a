//! What users do: type, watch a build, reconnect all at once, and pair.

use crate::room::{Room, endpoint_of};
use crate::steps::step;
use anyhow::Result;
use goose::prelude::*;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};
use tofu_relay_client::Mac;
use tokio::sync::Mutex;
use tokio::time::sleep;

/// The shortest and the longest pause between two keys, and between two batches of output.
const SHORT_PAUSE: (Duration, Duration) = (Duration::from_millis(50), Duration::from_millis(250));
/// The shortest and the longest pause between one user's pairings.
const PAIRING_PAUSE: (Duration, Duration) = (Duration::from_millis(500), Duration::from_millis(1500));
/// How often a Mac that is in use sends a heartbeat.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// The storm's users all drop their sockets at each multiple of this.
const STORM_PERIOD: Duration = Duration::from_secs(3);
/// How long the real client waits to reconnect after losing its socket. A user whose step failed waits as long.
const RECONNECT_DELAY: Duration = Duration::from_millis(500);

static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);

#[derive(Clone, Copy)]
enum Activity {
    Typing,
    BuildOutput,
    ReconnectStorm,
    Pairing,
    Leaving,
}

pub fn all() -> Result<[Scenario; 4]> {
    let scenario = |name, activity| {
        let leave = transaction(Activity::Leaving).set_name("Leave").set_on_stop();
        Scenario::new(name).register_transaction(transaction(activity).set_name(name)).register_transaction(leave)
    };
    Ok([
        scenario("Typing", Activity::Typing).set_wait_time(SHORT_PAUSE.0, SHORT_PAUSE.1)?,
        scenario("Build output", Activity::BuildOutput).set_wait_time(SHORT_PAUSE.0, SHORT_PAUSE.1)?,
        scenario("Reconnect storm", Activity::ReconnectStorm),
        scenario("Pairing", Activity::Pairing).set_wait_time(PAIRING_PAUSE.0, PAIRING_PAUSE.1)?,
    ])
}

fn transaction(activity: Activity) -> Transaction {
    Transaction::new(Arc::new(move |user| Box::pin(take_turn(user, activity))))
}

/// After a failure the user erases its room, and pairs a new one at its next turn.
async fn take_turn(user: &mut GooseUser, activity: Activity) -> TransactionResult {
    if user.get_session_data::<SharedState>().is_none() {
        user.set_session_data(SharedState::default());
    }
    let state = user.get_session_data_unchecked::<SharedState>().clone();
    let mut state = state.lock().await;
    let Err(error) = state.act(user, activity).await else { return Ok(()) };
    let _ = state.leave(user).await;
    sleep(RECONNECT_DELAY).await;
    Err(Box::new(TransactionError::Custom(format!("{error:#}"))))
}

/// Goose wants a user's data to be `Clone`, which sockets are not.
type SharedState = Arc<Mutex<State>>;

#[derive(Default)]
struct State {
    /// The Mac whose room the relay may hold, even if pairing failed.
    owner: Option<Mac>,
    has_paired: bool,
    room: Option<Room>,
    last_heartbeat: Option<Instant>,
}

impl State {
    async fn act(&mut self, user: &mut GooseUser, activity: Activity) -> Result<()> {
        match activity {
            Activity::Typing | Activity::BuildOutput => {
                let mut room = self.take_room(user).await?;
                if let Activity::Typing = activity {
                    step(user, "keystroke and echo", room.keystroke()).await?;
                } else {
                    step(user, "batch of output", room.build_output()).await?;
                }
                if self.last_heartbeat.is_none_or(|last| last.elapsed() >= HEARTBEAT_INTERVAL) {
                    self.last_heartbeat = Some(Instant::now());
                    step(user, "heartbeats", room.heartbeats()).await?;
                }
                self.room = Some(room);
                Ok(())
            }
            Activity::ReconnectStorm => {
                let room = self.take_room(user).await?;
                sleep(STORM_PERIOD.mul_f64(1.0 - STARTED.elapsed().div_duration_f64(STORM_PERIOD).fract())).await;
                let (mac, phone) = room.drop_sockets();
                sleep(RECONNECT_DELAY).await;
                let relay = endpoint_of(user.weighted_users_index);
                let room = self.room.insert(step(user, "reconnect", Room::reconnect(mac, phone, relay)).await?);
                step(user, "keystroke and echo", room.keystroke()).await
            }
            Activity::Pairing => {
                let mut room = self.take_room(user).await?;
                step(user, "keystroke and echo", room.keystroke()).await?;
                self.leave(user).await
            }
            Activity::Leaving => self.leave(user).await,
        }
    }

    /// The user's room, newly paired if it has none.
    async fn take_room(&mut self, user: &mut GooseUser) -> Result<Room> {
        if let Some(room) = self.room.take() {
            return Ok(room);
        }
        let (mac, relay) = (self.owner.insert(Mac::new()).clone(), endpoint_of(user.weighted_users_index));
        let paired = step(user, "pair", Room::pair(mac, relay)).await;
        self.has_paired = paired.is_ok();
        paired
    }

    /// Erases the room, so that the test leaves no pin behind and uses none of the room quota.
    async fn leave(&mut self, user: &mut GooseUser) -> Result<()> {
        self.room = None;
        let Some(mac) = self.owner.take() else { return Ok(()) };
        let relay = endpoint_of(user.weighted_users_index);
        let forget = async {
            match relay.forget_room(mac.room_id()).await {
                // A room whose pairing failed may never have been registered.
                Err(error) if error.status() == Some(404) && !self.has_paired => Ok(()),
                outcome => Ok(outcome?),
            }
        };
        step(user, "erase the room", forget).await
    }
}
