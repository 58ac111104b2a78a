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

-- The caller learns from the reply.
local function audience()
  add_recipients(state.room)
  recipients[args.node] = nil
  local nodes = {}
  for node in pairs(recipients) do table.insert(nodes, node) end
  table.sort(nodes)
  return nodes
end

local function holder_elsewhere(role)
  local seat = state.room and state.room[role]
  return M.occupied(seat) and seat.node ~= args.node and { node = seat.node, socket = seat.socket } or nil
end
local held_before = { mac = holder_elsewhere('mac'), ios = holder_elsewhere('ios') }

-- Such a socket's node is told of no later change, so it has only this one notice to go by.
local function unseats_elsewhere()
  if not state.room then return true end
  for role, old in pairs(held_before) do
    local seat = state.room[role]
    local is_same = seat and seat.node == old.node and seat.socket == old.socket
    if not is_same or not (M.occupied(seat) or seat.left == 'node_lost') then return true end
  end
  return false
end

local function is_logged_for(nodes)
  local logged = {}
  for _, node in ipairs(args.logged.nodes) do logged[node] = now <= args.logged.deadline end
  for _, node in ipairs(nodes) do
    if not logged[node] then return false end
  end
  return true
end

function M.store_and_notify()
  local room, expires = state.room, now + TOMBSTONE_LIFE
  if room then
    room.version = M.version
    expires = math.max(expires, room.seen + PIN_LIFE)
  end
  record = cmsgpack.pack(state)
  redis.call('SET', KEYS[1], record, 'PXAT', base.millis(expires))
  reply.audience = audience()
end

function M.finish(outcome)
  if M.changed and args.logged and unseats_elsewhere() and not is_logged_for(audience()) then
    -- The caller could die with that notice unsent, so it must first name the room in those nodes' change logs.
    outcome, reply.audience = 'unlogged', audience()
  elseif M.changed then
    M.store_and_notify()
  end
  reply.outcome = outcome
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
