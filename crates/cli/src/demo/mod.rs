//! `tofu-relay demo`: starts a relay in this process, tells its story with real sockets, and clears up.

mod story;

use crate::settings::parse_admin_token;
use anyhow::{Context, Result, ensure};
use std::time::Duration;
use story::Endpoints;
use tofu_relay_client::{Endpoint, Mac};
use tofu_relay_control::Config;
use tofu_relay_relay::Listeners;
use tofu_relay_relay::{Gateway, Tiers};
use tofu_relay_store::accounts::{self, KeyPair};
use tofu_relay_store::engine::Engine;
use tofu_relay_store::{AccountId, Store};

/// How long deleting one of the demo's accounts may take.
const DELETE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Args {
    // Not read from the environment, where it would name a production store that nobody meant to play on.
    /// Run two nodes on this Redis, instead of one on a temporary embedded store
    #[arg(long, value_name = "URL")]
    redis_url: Option<String>,
}

#[tokio::main(flavor = "current_thread")]
pub async fn run(args: Args) -> Result<()> {
    let admin_token = format!("{:032x}", rand::random::<u128>());
    let folder;
    let engines = match &args.redis_url {
        Some(url) => vec![Engine::redis(url).await?, Engine::redis(url).await?],
        None => {
            folder = tempfile::tempdir().context("cannot make a temporary folder; set TMPDIR")?;
            vec![Engine::embedded(folder.path())?]
        }
    };
    let (store, mut nodes) = (Store::open(engines[0].clone()).await?, Vec::new());
    for engine in engines {
        let mut config = Config { admin_token: Some(parse_admin_token(&admin_token)?), ..Config::default() };
        let listeners = Listeners::bind(&mut config.relay)?;
        nodes.push(tofu_relay_control::start(config, listeners, Store::open(engine).await?).await?);
    }
    let (first, second) = (&nodes[0], &nodes[nodes.len() - 1]);
    match args.redis_url {
        Some(_) => {
            println!(
                "Two nodes on Redis: the Mac starts on {}, the phone on {}.\n",
                first.config().listen,
                second.config().listen
            )
        }
        None => println!("One node on {}, with a temporary embedded store.\n", first.config().listen),
    }

    let outcome = play(first, second, &store, &admin_token).await;
    for node in nodes {
        node.drain(Duration::ZERO).await;
    }
    outcome.map(|()| println!("\nEvery step went as it should. To run a relay of your own: tofu-relay serve"))
}

/// Whatever becomes of the story, the room and the accounts are removed: a Redis outlives the demo.
async fn play(first: &Gateway, second: &Gateway, store: &Store, admin_token: &str) -> Result<()> {
    let [owner, stranger] = [(); 2].map(|()| KeyPair::generate(AccountId::random()));
    for (first, name) in [(&owner, "Demo owner"), (&stranger, "Demo stranger")] {
        ensure!(accounts::create_indexed(store, first, name, None, Tiers::DEFAULT).await?, "a random id is taken");
    }
    let endpoint = |node: &Gateway, account: &KeyPair| {
        Endpoint::new(&format!("ws://{}", node.config().listen))?.with_key(account.key.reveal())
    };
    let endpoints = Endpoints {
        first: endpoint(first, &owner)?,
        second: endpoint(second, &owner)?,
        stranger: endpoint(second, &stranger)?,
    };
    let mac = Mac::new();

    let outcome = story::run(&endpoints, mac.clone()).await;
    let removals = [
        endpoints.first.forget_room(mac.room_id()).await.with_context(|| format!("room {}", mac.room_id())),
        delete_account(first, admin_token, &owner).await,
        delete_account(first, admin_token, &stranger).await,
    ];
    for error in removals.into_iter().filter_map(Result::err) {
        eprintln!("warning: something of the demo stays in the store: {error:#}");
    }
    outcome
}

async fn delete_account(node: &Gateway, admin_token: &str, account: &KeyPair) -> Result<()> {
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(DELETE_TIMEOUT).build()?;
    let url = format!("http://{}/admin/accounts/{}", node.config().admin_listen, account.key.account());
    client.delete(url).bearer_auth(admin_token).send().await?.error_for_status()?;
    Ok(())
}
