-- Erases a room and its pin. A tombstone keeps a live socket's node from restoring it.

if not room then
  return finish('room_not_found')
elseif args.owner and room.owner ~= args.owner then
  return finish('account_mismatch')
elseif args.only_if_idle and occupied(room.mac) then
  return finish('in_use')
end

room, state.erased, changed = nil, version, true
redis.call('DEL', KEYS[2], KEYS[3], KEYS[4])
return finish('done')
