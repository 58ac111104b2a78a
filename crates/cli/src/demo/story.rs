//! The demo's steps. Each prints one line, and fails unless the relay does as that line says.

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;
use std::time::Duration;
use tofu_relay_client::{Endpoint, Error, Mac, Pair, Phone, Socket};
use tofu_relay_protocol::{Close, ErrorCode, Role, ServerMessage};
use tokio::time::{sleep, timeout};
use tokio::try_join;

/// How long a step may take.
const STEP_LIMIT: Duration = Duration::from_secs(30);
/// The pause before a join is tried again with a secret that the store may not have yet.
const ROTATION_POLL: Duration = Duration::from_millis(50);

/// The ways into the relay. With one node, `first` and `second` are the same.
pub struct Endpoints {
    /// The first node, with the owner's key.
    pub first: Endpoint,
    /// The second node, with the owner's key.
    pub second: Endpoint,
    /// The second node, with another account's key.
    pub stranger: Endpoint,
}

pub async fn run(endpoints: &Endpoints, mut mac: Mac) -> Result<()> {
    let mut phone = Phone::invited(mac.offer_pairing());
    let mut at_mac = step("register", async {
        let line =
            format!("a Mac took room {}, which pinned its key {}", mac.room_id(), mac.public_key().fingerprint());
        Ok((mac.register(&endpoints.first).await?, line))
    })
    .await?;
    let at_phone = step("pair", async {
        let copycat = phone.clone();
        let mut at_phone = phone.join(&endpoints.second).await?;
        try_join!(mac.handshake(&mut at_mac), phone.handshake(&mut at_phone))?;
        expect_join_refused(&copycat, &endpoints.first).await.context("the token worked twice")?;
        Ok((at_phone, "a phone joined by a token that worked only once, and each end proved itself".into()))
    })
    .await?;

    let mut pair = Pair { mac, phone, at_mac, at_phone };
    step("echo", echo(&mut pair)).await?;
    step("rotate", rotate(&mut pair, endpoints)).await?;
    step("impostor", impostor(&mut pair, endpoints)).await?;
    step("other account", other_account(&mut pair, endpoints)).await?;
    step("reconnect", reconnect(&mut pair, endpoints)).await
}

async fn step<T>(name: &str, work: impl Future<Output = Result<(T, String)>>) -> Result<T> {
    let outcome = timeout(STEP_LIMIT, work).await.context("it took too long").flatten();
    let (value, line) = outcome.with_context(|| format!("the step \"{name}\" went wrong"))?;
    println!("ok  {name:13}  {line}");
    Ok(value)
}

type StepResult = Result<((), String)>;

async fn echo(pair: &mut Pair) -> StepResult {
    let typed = json!({"type": "input", "data": "echo hello"});
    pair.at_phone.send(&typed).await?;
    let received = pair.at_mac.receive().await?;
    pair.at_mac.send(&received).await?;
    ensure!(pair.at_phone.receive().await? == typed, "the echo differs from what was typed");
    Ok(((), format!("{} went to the Mac and back, and the relay saw only ciphertext", typed["data"])))
}

async fn rotate(pair: &mut Pair, endpoints: &Endpoints) -> StepResult {
    let outdated = pair.phone.clone();
    try_join!(pair.mac.rotate_secret(&mut pair.at_mac), pair.phone.accept_rotation(&mut pair.at_phone))?;
    // A rotation has no reply, so the sign that it is stored is that the new secret gets in.
    let rejoin = async {
        loop {
            let mut at_phone = pair.phone.join(&endpoints.second).await?;
            match pair.phone.handshake(&mut at_phone).await {
                Err(error) if error.error_code() == Some(ErrorCode::AuthFailed) => sleep(ROTATION_POLL).await,
                outcome => return outcome.map(|()| at_phone),
            }
        }
    };
    ((), pair.at_phone) = try_join!(pair.mac.handshake(&mut pair.at_mac), rejoin)?;
    expect_join_refused(&outdated, &endpoints.second).await.context("the old secret still works")?;
    Ok(((), "the Mac changed the room's secret: the new one gets in, and the old one does not".into()))
}

async fn impostor(pair: &mut Pair, endpoints: &Endpoints) -> StepResult {
    let outcome = Mac::for_room(pair.mac.room_id().clone()).register(&endpoints.second).await;
    expect_refusal(outcome, ErrorCode::AuthFailed)?;
    echo(pair).await.context("the pair was disturbed")?;
    Ok(((), "another Mac claimed the room and got AUTH_FAILED; the pair typed on".into()))
}

async fn other_account(pair: &mut Pair, endpoints: &Endpoints) -> StepResult {
    let mut socket = Socket::connect(&endpoints.stranger, pair.mac.room_id(), Some(Role::Mac)).await?;
    socket.send(&pair.mac.register_message()).await?;
    let answer = socket.next().await?;
    ensure!(matches!(answer, ServerMessage::Error { code: ErrorCode::AccountMismatch, .. }), "it got {answer:?}");
    expect_close(socket.next().await, Close::RegisterAccountMismatch)?;
    echo(pair).await.context("the pair was disturbed")?;
    Ok(((), "even with the Mac's secret and key, it got ACCOUNT_MISMATCH and close 4004".into()))
}

async fn reconnect(pair: &mut Pair, endpoints: &Endpoints) -> StepResult {
    let mut old = std::mem::replace(&mut pair.at_mac, pair.mac.register(&endpoints.second).await?);
    expect_close(old.receive().await, Close::Replaced)?;
    try_join!(pair.mac.handshake(&mut pair.at_mac), pair.phone.handshake(&mut pair.at_phone))?;
    echo(pair).await?;
    Ok(((), "the Mac came back on a new socket, its old one was closed with 4001, and the pair typed on".into()))
}

async fn expect_join_refused(phone: &Phone, relay: &Endpoint) -> Result<()> {
    let mut connection = phone.join(relay).await?;
    expect_refusal(phone.clone().handshake(&mut connection).await, ErrorCode::AuthFailed)?;
    expect_close(connection.receive().await, Close::JoinRefused)
}

fn expect_refusal<T>(outcome: Result<T, Error>, code: ErrorCode) -> Result<()> {
    match outcome {
        Err(error) if error.error_code() == Some(code) => Ok(()),
        Err(error) => bail!("expected {code:?}, but {error}"),
        Ok(_) => bail!("expected {code:?}, but it was let in"),
    }
}

fn expect_close<T>(outcome: Result<T, Error>, close: Close) -> Result<()> {
    match outcome {
        Err(error) if error.close_code() == Some(close.code()) => Ok(()),
        Err(error) => bail!("expected close {}, but {error}", close.code()),
        Ok(_) => bail!("expected close {}, but a message came", close.code()),
    }
}
