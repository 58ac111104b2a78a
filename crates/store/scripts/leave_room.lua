#!lua flags=allow-oom
-- Empties a seat, but only of the socket named: an old socket's leave must never empty its successor's seat.

local base, bans, current = require('base'), require('bans'), require('current')
local restore, rotation = require('restore'), require('rotation')
local args, now = base.args, base.now

local room = restore.load()
local seat = room and room[args.role]
if not seat or seat.node ~= args.holder_node or seat.socket ~= args.holder_socket then return current.finish('done') end

if current.occupied(seat) then
  seat.keys, seat.left, seat.at, current.changed = nil, args.reason, current.version, true
  if args.role == 'mac' then
    room.seen = now
    if args.hang_up then bans.count_hang_up(room, args.hang_up) end
    seat.unread = rotation.is_awaited(room) or nil
  end
end
-- A socket that the relay closed leaves a second time, once its own close frame has come.
if seat.unread and args.is_read_to_end then seat.unread, seat.at, current.changed = nil, current.version, true end
return current.finish('done')
