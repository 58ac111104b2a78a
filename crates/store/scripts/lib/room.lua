-- Loads the room in KEYS[1], stores what the script makes of it, and names the nodes that must be notified.
-- A seat's `turn` is the sequence number of its holder's last call.

local PIN_LIFE = 180 * DAY
local TOMBSTONE_LIFE = HOUR
local REFUSAL_MEMORY = 7 * DAY
-- No call that asks for a seat has a longer deadline.
local RESEND_WINDOW = 6 * SECOND
local MAX_EARLIER_HOLDERS = 8

local record = redis.call('GET', KEYS[1])
local state = unpacked(record) or { erased = 0 }
local room = state.room
local stored_version = room and room.version or state.erased

-- Versions follow the clock, so they keep rising when a failover rolls the store back.
local version = math.max(now, stored_version + 1, args.known_version + 1)
local changed = false
local reply = {}

local function occupied(seat)
  return seat ~= nil and seat.keys ~= nil
end

local function is_callers(seat)
  return seat ~= nil and seat.node == args.node and seat.socket == args.socket
end

local function parked()
  return room and room.parking and room.parking.entries or {}
end

local recipients = {}
local function add_recipients()
  if room and occupied(room.mac) then recipients[room.mac.node] = true end
  if room and occupied(room.ios) then recipients[room.ios.node] = true end
  for _, entry in ipairs(parked()) do recipients[entry.node] = true end
end
add_recipients()

-- A call can run twice, and late. So a seat remembers who sat down just before its holder, and they cannot come back.
local function was_callers(seat)
  for _, earlier in ipairs(seat and seat.earlier or {}) do
    if is_callers(earlier) then return true end
  end
  return is_callers(seat) and not occupied(seat)
end

local function recent_holders(seat)
  local recent = {}
  for _, holder in ipairs({ seat, unpack(seat.earlier or {}) }) do
    if now - holder.since < RESEND_WINDOW and #recent < MAX_EARLIER_HOLDERS and not is_callers(holder) then
      recent[#recent + 1] = { node = holder.node, socket = holder.socket, since = holder.since }
    end
  end
  return recent[1] and recent
end

local function seat_caller(role)
  local old = room[role]
  reply.displaced = occupied(old) and not is_callers(old)
  room[role] = {
    node = args.node, socket = args.socket, turn = args.turn, keys = args.keys, since = version, at = version,
    earlier = old and recent_holders(old),
  }
  changed = true
end

local function store_and_notify()
  state.room = room
  local expires = now + TOMBSTONE_LIFE
  if room then
    room.version = version
    expires = math.max(expires, room.seen + PIN_LIFE)
  end
  record = cmsgpack.pack(state)
  redis.call('SET', KEYS[1], record, 'PXAT', millis(expires))

  add_recipients()
  -- The caller learns from the reply.
  recipients[args.node] = nil
  reply.audience = {}
  for node in pairs(recipients) do table.insert(reply.audience, node) end
  table.sort(reply.audience)
end

local function finish(outcome)
  if changed then store_and_notify() end
  reply.outcome = outcome
  return cmsgpack.pack(reply) .. (record or cmsgpack.pack(state))
end

-- Keeps the reason in KEYS[2] for the operator.
local function note_refusal(role, reason)
  local refusal = { role = role, reason = reason, account = args.account, at = now }
  redis.call('SET', KEYS[2], cmsgpack.pack(refusal), 'PX', millis(REFUSAL_MEMORY))
end

-- Disturbs neither seat.
local function refuse(role, reason)
  note_refusal(role, reason)
  return finish(reason)
end
