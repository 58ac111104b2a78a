#!lua flags=allow-oom
-- Erases a room and its pin. A tombstone keeps a live socket's node from restoring it.
-- The history stays, since whoever erases the room may have stolen the key.

local base, current = require('base'), require('current')
local args, state = base.args, current.state

local room = state.room
if not room then
  return current.finish('room_not_found')
elseif args.owner and room.owner ~= args.owner then
  return current.finish('account_mismatch')
elseif args.only_if_idle and current.occupied(room.mac) then
  return current.finish('in_use')
end

for _, role in ipairs({ 'mac', 'ios' }) do
  if current.occupied(room[role]) then current.unseat(role, 'room_erased') end
end
state.room, state.erased, current.changed = nil, current.version, true
local reply = current.finish('done')
if current.reply.outcome == 'done' then redis.call('DEL', KEYS[3]) end
return reply
