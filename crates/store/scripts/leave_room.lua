-- Empties a seat, but only of the socket named: an old socket's leave must never empty its successor's seat.

local seat = room and room[args.role]
if not seat or seat.node ~= args.holder_node or seat.socket ~= args.holder_socket then return finish('done') end

if occupied(seat) then
  seat.keys, seat.left, seat.at, changed = nil, args.reason, version, true
  if args.role == 'mac' then
    room.seen = now
    if args.hang_up then count_hang_up(args.hang_up) end
    seat.unread = awaits_first_rotation() or nil
  end
end
-- A socket that the relay closed leaves a second time, once its own close frame has come.
if seat.unread and args.is_read_to_end then seat.unread, seat.at, changed = nil, version, true end
return finish('done')
