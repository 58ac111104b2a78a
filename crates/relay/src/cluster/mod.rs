//! Cluster membership: this node's lease, the other nodes, and whether the store has lost data.

mod canaries;
mod clocks;
mod compatibility;
mod lease;
mod membership;
mod rounds;

pub use canaries::Canaries;
pub use compatibility::{LEASE, incompatible_nodes};
pub use lease::Reread;
pub use membership::Cluster;
pub use rounds::{ROUND_INTERVAL, Rounds};
