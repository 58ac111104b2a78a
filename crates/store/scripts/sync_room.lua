#!lua flags=allow-oom
-- Rereads a room, and keeps its pin from expiring while the caller has its Mac.

local base, current, restore = require('base'), require('current'), require('restore')
local args, now = base.args, base.now

local room = restore.load()
if room and current.occupied(room.mac) and room.mac.node == args.node and now - room.seen > base.DAY then
  room.seen, current.changed = now, true
end
return current.finish('done')
