//! What is done to the containers, and in which order.

use super::compose::Compose;
use crate::rooms::Rooms;
use crate::shared::Order;
use anyhow::{Result, ensure};
use std::fmt;
use std::time::Duration;
use tofu_relay_protocol::Role;
use tokio::time::sleep;

/// The only endpoint. Clients cannot tell which gateway is behind it.
const BALANCER: usize = 0;
/// Longer than any call to the store may take, so that the gateways have to retry.
const REDIS_OUTAGE: Duration = Duration::from_secs(5);
/// Time for every Mac to act on its order.
const ORDER_TIME: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub enum Fault {
    Restart(&'static str),
    Kill(&'static str),
    CutOff(&'static str),
    /// A Mac goes back to the gateway that its room hashes to, while its phone stays where a fault has put it.
    /// So the next fault also meets pairs that talk through Redis.
    MacsReconnect,
    RestartRedis,
}
use Fault::*;

/// A gateway that has just come back has no sockets, so the next fault is for another.
pub const PLAN: [Fault; 8] = [
    Restart("gateway-1"),
    Restart("gateway-2"),
    Restart("gateway-3"),
    MacsReconnect,
    Kill("gateway-1"),
    CutOff("gateway-2"),
    MacsReconnect,
    RestartRedis,
];

impl Fault {
    /// Returns once the cluster is whole and every room flows. Rooms must also flow while a gateway is away.
    pub async fn inflict(self, compose: &Compose, rooms: &Rooms) -> Result<()> {
        match self {
            Restart(name) => {
                let gateway = compose.container(name).await?;
                gateway.stop().await?;
                rooms.wait_until_all_flow().await?;
                gateway.start().await?;
            }
            Kill(name) => {
                let gateway = compose.container(name).await?;
                rooms.switches.lose_a_node(BALANCER, gateway.kill()).await?;
                rooms.wait_until_all_flow().await?;
                gateway.start().await?;
            }
            CutOff(name) => {
                let gateway = compose.container(name).await?;
                let cut_off = async {
                    gateway.disconnect().await?;
                    rooms.wait_until_all_flow().await
                };
                rooms.switches.lose_a_node(BALANCER, cut_off).await?;
                gateway.reconnect().await?;
            }
            MacsReconnect => {
                rooms.all.iter().for_each(|room| room.state.lock().orders[Role::Mac as usize] = Some(Order::Reconnect));
                sleep(ORDER_TIME).await;
            }
            RestartRedis => {
                // Killed, so that it has only what it wrote as it went.
                let redis = compose.container("redis").await?;
                redis.kill().await?;
                sleep(REDIS_OUTAGE).await;
                redis.start().await?;
            }
        }
        rooms.wait_until_all_flow().await
    }

    /// A fault of a gateway that closed no socket has tested nothing. One of the store must close none.
    pub fn account_for(self, closed: u64, rooms: &Rooms) -> Result<()> {
        match self {
            Restart(name) | Kill(name) | CutOff(name) => ensure!(closed > 0, "{name} had no sockets"),
            RestartRedis => rooms.tally.count_needless_closes(closed),
            MacsReconnect => {}
        }
        Ok(())
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Restart(name) => write!(f, "restart {name}"),
            Kill(name) => write!(f, "kill {name}"),
            CutOff(name) => write!(f, "cut off {name}"),
            MacsReconnect => write!(f, "reconnect every Mac"),
            RestartRedis => write!(f, "kill and restart redis"),
        }
    }
}
