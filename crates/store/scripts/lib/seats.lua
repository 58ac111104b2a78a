-- Who holds a seat, and who just did. A seat's `turn` is the sequence number of its holder's last call.

local base, current = require('base'), require('current')
local args, now, reply = base.args, base.now, current.reply
local M = {}

-- No call that asks for a seat has a longer deadline.
local RESEND_WINDOW = 6 * base.SECOND
local MAX_EARLIER_HOLDERS = 8

function M.is_callers(seat)
  return seat ~= nil and seat.node == args.node and seat.socket == args.socket
end

-- A call can run twice, and late. So a seat remembers who sat down just before its holder, and they cannot come back.
function M.was_callers(seat)
  for _, earlier in ipairs(seat and seat.earlier or {}) do
    if M.is_callers(earlier) then return true end
  end
  return M.is_callers(seat) and not current.occupied(seat)
end

local function recent_holders(seat)
  local recent = {}
  for _, holder in ipairs({ seat, unpack(seat.earlier or {}) }) do
    if now - holder.since < RESEND_WINDOW and #recent < MAX_EARLIER_HOLDERS and not M.is_callers(holder) then
      recent[#recent + 1] = { node = holder.node, socket = holder.socket, since = holder.since }
    end
  end
  return recent[1] and recent
end

function M.seat_caller(room, role)
  local old = room[role]
  reply.displaced = current.occupied(old) and not M.is_callers(old) or nil
  if reply.displaced or (current.occupied(old) and old.fingerprint ~= args.fingerprint) then
    current.unseat(role, 'replaced')
  end
  room[role] = {
    node = args.node, socket = args.socket, turn = args.sequence, keys = args.keys,
    since = current.version, at = current.version, earlier = old and recent_holders(old),
  }
  if role == 'ios' then
    room.ios.fingerprint = args.fingerprint
  else
    room.mac.address, room.mac.key_id = args.address, args.key_id
  end
  current.changed = true
end

return M
