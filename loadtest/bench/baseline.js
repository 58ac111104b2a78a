// The baseline: the relay one would write on Bun (uWebSockets) and Redis. It takes the same flags as `serve`.
// It does the least that the benchmark needs: one store call per seat, no TOFU, no flow control, no resends.
import { RedisClient } from "bun";

const SIT = "redis.call('SET', KEYS[1], ARGV[1]) return redis.call('GET', KEYS[2])";
const INTRODUCTION = "@";

const node = crypto.randomUUID();
const sockets = new Map();
const redis = new RedisClient(flag("redis-url"));

function flag(name) {
  return Bun.argv[Bun.argv.indexOf(`--${name}`) + 1];
}

function address(name) {
  const [hostname, port] = flag(name).split(":");
  return { hostname, port: Number(port) };
}

function deliver(seat, text) {
  const ws = sockets.get(seat);
  if (!ws) return;
  if (text[0] === INTRODUCTION) {
    const { home, hello } = JSON.parse(text.slice(1));
    ws.data.peerHome = home;
    ws.send(JSON.stringify(hello));
  } else {
    ws.send(text);
  }
}

function toPeer({ peer, peerHome }, text) {
  if (peerHome === node) deliver(peer, text);
  else if (peerHome) redis.publish(peerHome, `${peer} ${text}`).catch(() => {});
}

async function sit(ws, { type, room_id, public_key, session_nonce, ephemeral_key }) {
  const me = JSON.stringify({ home: node, hello: { type: "peer_joined", public_key, session_nonce, ephemeral_key } });
  sockets.set(ws.data.seat, ws);
  const other = await redis.send("EVAL", [SIT, "2", ws.data.seat, ws.data.peer, me]);
  if (type === "register_room") ws.send(JSON.stringify({ type: "room_registered", room_id, max_sessions: 32 }));
  if (other) {
    deliver(ws.data.seat, INTRODUCTION + other);
    toPeer(ws.data, INTRODUCTION + me);
  }
}

await new RedisClient(flag("redis-url")).subscribe(node, (note) => {
  const cut = note.indexOf(" ");
  deliver(note.slice(0, cut), note.slice(cut + 1));
});

Bun.serve({
  ...address("admin-listen"),
  async fetch() {
    const api_key = crypto.randomUUID();
    await redis.set(`Bearer ${api_key}`, "1");
    return Response.json({ api_key });
  },
});

Bun.serve({
  ...address("listen"),
  tls: Bun.argv.includes("--tls-cert") ? { cert: Bun.file(flag("tls-cert")), key: Bun.file(flag("tls-key")) } : undefined,
  async fetch(request, server) {
    const url = new URL(request.url);
    if (url.pathname !== "/ws") return new Response("ok");
    if (!(await redis.get(request.headers.get("authorization")))) return new Response(null, { status: 401 });
    const [room, role] = [url.searchParams.get("room_id"), url.searchParams.get("role")];
    server.upgrade(request, { data: { seat: `${room}:${role}`, peer: `${room}:${role === "mac" ? "ios" : "mac"}` } });
  },
  websocket: {
    message(ws, text) {
      const message = JSON.parse(text);
      if (message.type === "relay" || message.type === "relay_batch") toPeer(ws.data, text);
      else if (message.type === "heartbeat") ws.send('{"type":"heartbeat_ack","mac_connected":true}');
      else sit(ws, message);
    },
    close(ws) {
      if (sockets.get(ws.data.seat) === ws) sockets.delete(ws.data.seat);
    },
  },
});
