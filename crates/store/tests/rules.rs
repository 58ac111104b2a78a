//! Random operations by several Macs, phones and accounts give the same results on both engines, and keep the rules.

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use std::collections::HashSet;
use tofu_relay_protocol::{Digest, KeyText, PeerKeys, Role, RoomId};
use tofu_relay_store::engine::Engine;
use tofu_relay_store::rooms::{Applicant, Caller, Joiner, Leave, Outcome, Request, TokenOffer};
use tofu_relay_store::{AccountId, NodeId, RoomState, SocketId, Store, Timestamp};
use tofu_relay_testkit::RedisServer;

const SEEDS: u64 = 16;
const STEPS: u64 = 60;
const NODE: NodeId = NodeId(1);

struct Generator {
    rng: SmallRng,
    accounts: [Option<AccountId>; 3],
    /// The number of the latest token.
    tokens: u8,
    history: Vec<Request>,
}

impl Generator {
    /// Mostly the first, so that many requests succeed.
    fn usual(&mut self, of: usize) -> usize {
        if self.rng.random_bool(0.7) { 0 } else { self.rng.random_range(0..of) }
    }

    fn key(&mut self) -> KeyText {
        ["mac", "another mac", "a third"][self.usual(3)].parse().unwrap()
    }

    fn offer(&mut self) -> Option<TokenOffer> {
        self.tokens += u8::from(self.rng.random_bool(0.3));
        let expires = [None, Some(Timestamp::MAX), Some(Timestamp(1))][self.usual(3)];
        self.rng.random_bool(0.8).then(|| TokenOffer { digest: self.token(), expires })
    }

    /// The latest token or an earlier one, which may have been spent, withdrawn or replaced.
    fn token(&mut self) -> Digest {
        Digest::of(&[self.tokens.saturating_sub(self.usual(3) as u8)])
    }

    fn next(&mut self, step: u64, state: &RoomState) -> Request {
        let by = Applicant { socket: SocketId(step), account: self.accounts[self.usual(3)], sequence: step as u32 };
        let earlier = SocketId(self.rng.random_range(1..=step));
        let current = state.room.as_ref().map(|room| room.secret.digest);
        let secret =
            current.filter(|_| self.rng.random_bool(0.7)).unwrap_or(Digest::of(&[0, self.rng.random_range(0..3)]));
        let keys =
            PeerKeys { public_key: self.key(), session_nonce: step.to_string().parse().ok(), ephemeral_key: None };
        let request = match self.rng.random_range(0..10) {
            0..3 => Request::Register { by, keys, secret, token: self.offer() },
            3..5 => {
                let socket =
                    state.holder(Role::Mac).filter(|_| self.rng.random_bool(0.7)).map_or(earlier, |it| it.socket);
                Request::Rotate {
                    by: Applicant { socket, ..by },
                    public_key: keys.public_key,
                    secret,
                    token: self.offer(),
                }
            }
            5..8 => {
                let token = Some(self.token());
                Request::Join {
                    by,
                    keys,
                    secret: self.rng.random_bool(0.3).then_some(secret),
                    token,
                    joiner: Joiner::Newcomer,
                }
            }
            8 if step > 1 => return self.history[self.history.len() - 1].clone(),
            _ => {
                let role = *Role::BOTH.choose(&mut self.rng).unwrap();
                Request::Leave(vec![Leave { is_read_to_end: self.rng.random(), ..Leave::of(role, NODE, earlier) }])
            }
        };
        self.history.push(request.clone());
        request
    }
}

/// All of a state but its times, which differ between two stores.
fn timeless(state: &RoomState) -> impl PartialEq + std::fmt::Debug + use<> {
    let seats =
        Role::BOTH.map(|role| state.seat(role).map(|seat| (seat.socket, seat.sequence, seat.keys.clone(), seat.left)));
    let token = |room: &tofu_relay_store::Room| room.token.as_ref().map(|token| (token.digest, token.used));
    (state.room.as_ref().map(|room| (room.pin.clone(), room.owner, room.secret.digest, token(room))), seats)
}

#[tokio::test]
async fn both_engines_keep_the_rules_alike() {
    let (folder, redis) = (tempfile::tempdir().unwrap(), RedisServer::start());
    let embedded = Store::open(Engine::embedded(folder.path()).unwrap()).await.unwrap();
    let on_redis = Store::open(Engine::redis(&redis.url()).await.unwrap()).await.unwrap();
    let mut outcomes = HashSet::new();

    for seed in 0..SEEDS {
        let id: RoomId = format!("R{seed}").parse().unwrap();
        let accounts = [Some(AccountId::random()), Some(AccountId::random()), None];
        let mut generator = Generator { rng: SmallRng::seed_from_u64(seed), accounts, tokens: 0, history: Vec::new() };
        let (mut before, mut spent) = (RoomState::default(), HashSet::new());
        for step in 1..=STEPS {
            let request = generator.next(step, &before);
            let call = request.call(&id, &Caller { node: NODE, ..Caller::OUTSIDER });
            let ((verdict, after), (other_verdict, other)) =
                (embedded.run(&call).await.unwrap(), on_redis.run(&call).await.unwrap());
            let at = format!("seed {seed}, step {step}: {request:?}");
            assert_eq!((&verdict, timeless(&after)), (&other_verdict, timeless(&other)), "{at}");
            outcomes.insert(format!("{:?}", verdict.outcome));

            if let Some((old, new)) = before.room.as_ref().zip(after.room.as_ref()) {
                assert!(new.pin == old.pin && (old.owner.is_none() || new.owner == old.owner), "the pin moved at {at}");
                assert!(after.covers(&before), "{at}");
            }
            if verdict.parked {
                assert_eq!(timeless(&after), timeless(&before), "parking changed the room at {at}");
            } else if !matches!(verdict.outcome, Outcome::Seated | Outcome::Done) {
                assert_eq!(after, before, "a refusal changed the room at {at}");
            }
            let holder = |state: &RoomState, role| state.holder(role).map(|seat| seat.socket);
            match request {
                Request::Register { by, keys, secret, .. } if verdict.outcome == Outcome::Seated => {
                    let room = after.room.as_ref().unwrap();
                    assert!(
                        (&room.pin, room.secret.digest, room.owner) == (&keys.public_key, secret, by.account),
                        "{at}"
                    );
                    assert_eq!(holder(&after, Role::Mac), Some(by.socket), "another Mac is still seated at {at}");
                }
                Request::Rotate { by, .. } if holder(&before, Role::Mac).is_some_and(|it| it != by.socket) => {
                    assert_eq!(verdict.outcome, Outcome::Replaced, "a second Mac acted at {at}");
                }
                Request::Join { secret, token, .. } if verdict.outcome == Outcome::Seated && after != before => {
                    let room = before.room.as_ref().unwrap();
                    let is_first_use = room.token.as_ref().is_some_and(|it| it.digest == token) && spent.insert(token);
                    assert!(secret == Some(room.secret.digest) || is_first_use, "a token was spent twice at {at}");
                }
                Request::Leave(ref leaves) if holder(&before, leaves[0].role) != Some(leaves[0].socket) => {
                    assert_eq!(timeless(&after), timeless(&before), "{at}")
                }
                _ => {}
            }
            before = after;
        }
    }
    assert_eq!(outcomes.len(), 10, "the operations reach only {outcomes:?}");
}
