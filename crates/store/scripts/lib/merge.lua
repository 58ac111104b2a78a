-- Gives the stored room whatever a node's copy has and the store has lost.
-- Each part carries the version that last changed it, and the later one wins. `RoomState::covers` mirrors this.

local base, current, phones = require('base'), require('current'), require('phones')
local args, state, reply = base.args, current.state, current.reply

local function same_identity(a, b)
  return a.pin == b.pin and (a.owner == b.owner or not a.owner or not b.owner)
end

-- Of two seats, the later sitting wins: an earlier socket may have left since, in a store that had been rolled back.
local function is_later(a, b)
  if a.since ~= b.since then return a.since > b.since end
  return a.at > b.at
end

-- A connection that missed the rotation may have pinned the room again while it was lost. That is no later secret.
local function is_old_pin(secret, other)
  return not secret.replaced and other.replaced == secret.digest
end

local function is_later_secret(a, b)
  return is_old_pin(b, a) or (a.at > b.at and not is_old_pin(a, b))
end

local function restore_parts(room, known)
  local function put_back(part, value) room[part], reply.restored = value, true end
  local was_never_rotated = known.secret.at == known.born and room.secret.at == room.born
  if known.born < room.born then put_back('born', known.born) end
  -- The Mac may have pinned the room again while it was lost. That must not look like a rotation.
  if was_never_rotated and known.secret.digest == room.secret.digest then
    room.secret.at, known.secret.at = room.born, room.born
  end
  if known.owner and not room.owner then put_back('owner', known.owner) end
  if is_later_secret(known.secret, room.secret) then put_back('secret', known.secret) end
  for _, part in ipairs({ 'token', 'mac', 'ios', 'parking' }) do
    if known[part] and (not room[part] or is_later(known[part], room[part])) then put_back(part, known[part]) end
  end
  if known.token and known.token.used and known.token.digest == room.token.digest and not room.token.used then
    put_back('token', { digest = known.token.digest, expires = room.token.expires, used = true, at = room.token.at })
  end
  if phones.merge(room, known) then reply.restored = true end
  if reply.restored then phones.unseat_if_blocked(room) end
  room.seen = math.max(room.seen, known.seen)
end

return function(known)
  state.erased = math.max(state.erased, known.erased)
  if state.room and state.room.born <= state.erased then state.room, reply.restored = nil, true end

  local room = state.room
  if known.room and known.room.born > state.erased then
    if room and same_identity(room, known.room) then
      restore_parts(room, known.room)
    elseif not room or known.room.born < room.born then
      -- Of two pins, the first use is the true one.
      state.room, reply.restored = known.room, true
    end
  end
  current.changed = reply.restored or current.stored_version < args.known_version
end
