-- The real Mac rotates its secret once, after its first pairing, and it sends that rotation once.
-- These functions say whether the store may have missed it.

local function is_unrotated()
  return room.secret.at == room.born
end

local function rotate_secret(digest)
  room.secret = { digest = digest, at = version, replaced = room.secret.digest }
end

local function awaits_first_rotation()
  return is_unrotated() and (room.spent_tokens ~= nil or (room.token ~= nil and room.token.used == true))
end

local function predates_loss(seat)
  return (seat.vouched or seat.since) < args.lost_at
end

-- `is_silent`: the seat's holder cannot show that it has nothing more to say.
local function may_have_lost_rotation(is_silent)
  local seat = room.mac
  -- Only an imported room has no seat.
  return is_unrotated() and (not seat or seat.unread or now < (seat.doubt_until or 0) or predates_loss(seat)
    or (is_silent and occupied(seat) and awaits_first_rotation()))
end

-- A node that still has the Mac's socket has put back all that the store lost of the room.
local function vouch_for(socket)
  local seat = room and room.mac
  if seat and seat.node == args.node and seat.socket == socket and is_unrotated() and predates_loss(seat) then
    seat.vouched, seat.at, changed = math.max(version, args.lost_at), version, true
  end
end
vouch_for(args.seated_mac)

-- Asks the caller to check for a rotation that is on its way, and then to call again.
local function unsure()
  reply.awaits_first_rotation = awaits_first_rotation()
  return finish('unsure')
end
