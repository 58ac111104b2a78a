-- The room in KEYS[1]: loads it, stores what the script makes of it, and names the nodes that must be notified.

local base = require('base')
local args, now = base.args, base.now
local M = {}

local PIN_LIFE = 180 * base.DAY
local TOMBSTONE_LIFE = base.HOUR
local REFUSAL_MEMORY = 7 * base.DAY

local record = redis.call('GET', KEYS[1])
local state = base.unpacked(record) or { erased = 0 }
local stored_version = state.room and state.room.version or state.erased
-- Versions follow the clock, so they keep rising when a failover rolls the store back.
M.version = math.max(now, stored_version + 1, args.known_version + 1)
-- Whoever changes `state` sets this.
M.changed = false
local reply = {}

function M.occupied(seat)
  return seat ~= nil and seat.keys ~= nil
end

function M.parked(room)
  return room and room.parking and room.parking.entries or {}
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
  reply.audience = {}
  for node in pairs(recipients) do table.insert(reply.audience, node) end
  table.sort(reply.audience)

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

function M.finish(outcome)
  reply.outcome = M.changed and not M.store_and_notify() and 'unlogged' or outcome
  return cmsgpack.pack(reply) .. (record or cmsgpack.pack(state))
end

-- Keeps the reason in KEYS[2] for the operator.
function M.note_refusal(role, reason)
  local refusal = { role = role, reason = reason, account = args.account, at = now }
  redis.call('SET', KEYS[2], cmsgpack.pack(refusal), 'PX', base.millis(REFUSAL_MEMORY))
end

-- Disturbs neither seat.
function M.refuse(role, reason)
  M.note_refusal(role, reason)
  return M.finish(reason)
end

M.PIN_LIFE, M.state, M.stored_version, M.reply = PIN_LIFE, state, stored_version, reply
return M
