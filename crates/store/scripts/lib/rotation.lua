-- The real Mac rotates its secret once, after its first pairing, and it sends that rotation once.
-- These functions say whether the store may have missed it.

local base, current = require('base'), require('current')
local args, now, reply = base.args, base.now, current.reply
local M = {}

local function is_unrotated(room)
  return room.secret.at == room.born
end

function M.rotate(room, digest)
  room.secret = { digest = digest, at = current.version, replaced = room.secret.digest }
end

function M.is_awaited(room)
  return is_unrotated(room) and (room.spent_tokens ~= nil or (room.token ~= nil and room.token.used == true))
end

local function predates_loss(seat)
  return (seat.vouched or seat.since) < args.lost_at
end

-- `is_silent`: the seat's holder cannot show that it has nothing more to say.
function M.may_be_lost(room, is_silent)
  local seat = room.mac
  -- Only an imported room has no seat. A seat's `doubt_until` ends the grace period for its Mac's other connection.
  return is_unrotated(room) and (not seat or seat.unread or now < (seat.doubt_until or 0) or predates_loss(seat)
    or (is_silent and current.occupied(seat) and M.is_awaited(room)))
end

-- A node that still has the Mac's socket has put back all that the store lost of the room.
function M.vouch_for(room, socket)
  local seat = room and room.mac
  if seat and seat.node == args.node and seat.socket == socket and is_unrotated(room) and predates_loss(seat) then
    seat.vouched, seat.at, current.changed = math.max(current.version, args.lost_at), current.version, true
  end
end

-- Asks the caller to check for a rotation that is on its way, and then to call again.
function M.unsure(room)
  reply.awaits_first_rotation = M.is_awaited(room)
  return current.finish('unsure')
end

return M
