-- Empties a seat, but only of the socket named: an old socket's leave must never empty its successor's seat.

local seat = room and room[args.role]
if occupied(seat) and seat.node == args.holder_node and seat.socket == args.holder_socket then
  seat.keys, seat.left, seat.at = nil, args.reason, version
  if args.role == 'mac' then room.seen = now end
  if args.role == 'mac' and args.hang_up then count_hang_up(args.hang_up) end
  changed = true
end
return finish('done')
