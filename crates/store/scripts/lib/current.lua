-- The room in KEYS[1]: loads it, stores what the script makes of it, and names the nodes that must be notified.
-- KEYS[2] is its history.

local base, history = require('base'), require('history')
local args, now = base.args, base.now
local M = {}

local PIN_LIFE = 180 * base.DAY
local TOMBSTONE_LIFE = base.HOUR

local record = redis.call('GET', KEYS[1])
local state = base.unpacked(record) or { erased = 0 }
local stored_version = state.room and state.room.version or state.erased
-- Versions follow the clock, so they keep rising when a failover rolls the store back.
M.version = math.max(now, stored_version + 1, args.known_version + 1)
-- Whoever changes `state` sets this.
M.changed = false
-- The call has run before, so its events are in the history. Only the reply that had them was lost.
M.is_resend = false
local reply, events = {}, {}

function M.occupied(seat)
  return seat ~= nil and seat.keys ~= nil
end

function M.parked(room)
  return room and room.parking and room.parking.entries or {}
end

-- The phone with that fingerprint, and how many of the room's phones are blocked.
function M.phone(room, fingerprint)
  local found, blocked = nil, 0
  for _, phone in ipairs(room.phones or {}) do
    if phone.fingerprint == fingerprint then found = phone end
    if phone.blocked then blocked = blocked + 1 end
  end
  return found, blocked
end

local recipients = {}
local function add_recipients(room)
  if room and M.occupied(room.mac) then recipients[room.mac.node] = true end
  if room and M.occupied(room.ios) then recipients[room.ios.node] = true end
  for _, entry in ipairs(M.parked(room)) do recipients[entry.node] = true end
end
add_recipients(state.room)

local old_mac = state.room and M.occupied(state.room.mac) and state.room.mac
local old_ios = state.room and M.occupied(state.room.ios) and state.room.ios

-- Whether a socket of another node loses its seat. That node is told of no later change, so it has one notice to go by.
local function is_unseated(old, seat)
  if not old or old.node == args.node then return false end
  return not (seat and seat.node == old.node and seat.socket == old.socket and (seat.keys or seat.left == 'node_lost'))
end

-- Returns false, having stored nothing, if the caller must first name the room in the change logs of the audience.
function M.store_and_notify()
  local room, expires = state.room, now + TOMBSTONE_LIFE
  add_recipients(room)
  -- The caller learns from the reply.
  recipients[args.node] = nil
  if next(recipients) then
    reply.audience = {}
    for node in pairs(recipients) do table.insert(reply.audience, node) end
    table.sort(reply.audience)
  end

  if args.logged_until and (not room or is_unseated(old_mac, room.mac) or is_unseated(old_ios, room.ios)) then
    for _, node in ipairs(now <= args.logged_until and args.logged_for or {}) do recipients[node] = nil end
    if next(recipients) then return false end
  end

  if room then
    room.version = M.version
    expires = math.max(expires, room.seen + PIN_LIFE)
  end
  record = cmsgpack.pack(state)
  redis.call('SET', KEYS[1], record, 'PXAT', base.millis(expires))
  return true
end

-- The reply is the verdict, the room, and then each event.
function M.finish(outcome)
  if M.changed and not M.store_and_notify() then outcome, events = 'unlogged', {} end
  reply.outcome = outcome
  local parts = { cmsgpack.pack(reply), record or cmsgpack.pack(state) }
  for place, entry in ipairs(events) do
    parts[2 + place] = cmsgpack.pack(entry)
    if args.keeps_history and not M.is_resend then history.append(KEYS[2], entry, parts[2 + place]) end
  end
  return parts
end

-- For the history and the audit log, if the script's change is stored. `who` is a seat, a phone or `args`.
function M.record(event, role, who, reason)
  events[#events + 1] = {
    event = event, at = now + #events, role = role, reason = reason, owner = state.room.owner,
    account = who.account, address = who.address, fingerprint = who.fingerprint, key_id = who.key_id,
  }
end

-- Disturbs neither seat.
function M.refuse(role, reason)
  M.record('refusal', role, args, reason)
  return M.finish(reason)
end

-- Empties a seat that is held. An empty seat without a reason is how a phone's node can tell that it is not wanted.
function M.unseat(role, reason, is_unwanted)
  local seat = state.room[role]
  seat.keys, seat.left, seat.at, M.changed = nil, not is_unwanted and reason or nil, M.version, true
  local phone = role == 'ios' and M.phone(state.room, seat.fingerprint)
  if phone then phone.last_seen = now end
  M.record('left', role, phone or seat, reason)
end

M.PIN_LIFE, M.state, M.stored_version, M.reply = PIN_LIFE, state, stored_version, reply
return M
