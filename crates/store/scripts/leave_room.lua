#!lua flags=allow-oom
-- Empties seats, but only of the sockets named: an old socket's leave must never empty its successor's seat.

local base, current = require('base'), require('current')
local restore, rotation = require('restore'), require('rotation')
local args, now = base.args, base.now

local room = restore.load()

local function empty(seat, leave)
  if current.occupied(seat) then
    current.unseat(leave.role, leave.reason)
    if leave.role == 'mac' then
      room.seen = now
      if leave.hang_up then require('bans').count_hang_up(room, leave.hang_up) end
      seat.unread = rotation.is_awaited(room) or nil
    end
  end
  -- A socket that the relay closed leaves a second time, once its own close frame has come.
  if seat.unread and leave.is_read_to_end then seat.unread, seat.at, current.changed = nil, current.version, true end
end

for _, leave in ipairs(args.leaves) do
  local seat = room and room[leave.role]
  if seat and seat.node == leave.node and seat.socket == leave.socket then empty(seat, leave) end
end
return current.finish('done')
