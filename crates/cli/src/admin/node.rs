//! `tofu-relay node`.

use super::client::Relay;
use super::{Action, Outcome};
use crate::output::{Column, cell, table};
use anyhow::Result;
use clap::Subcommand;
use tofu_relay_control::admin_api::{Node, Nodes};

#[derive(Subcommand)]
pub enum Command {
    /// List the live nodes that share this relay's store
    List,
}

const COLUMNS: &[Column<Node>] = &[
    ("ID", |node| cell(&node.node_id)),
    ("ADDRESS", |node| cell(&node.address)),
    ("RELEASE", |node| cell(&node.release)),
    ("SOCKETS", |node| cell(&node.sockets)),
    ("DRAINING", |node| cell(&node.draining)),
    ("STARTED", |node| cell(&node.started_at)),
    ("LAST HEARD", |node| cell(&node.renewed_at)),
];

impl Action for Command {
    fn run(self, relay: &Relay) -> Result<Outcome> {
        let Self::List = self;
        Ok(Outcome::new(relay.get("/admin/nodes")?, |list: &Nodes| table(&list.nodes, COLUMNS)))
    }
}
