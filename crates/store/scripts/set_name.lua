#!lua
-- Names a room or, with `fingerprint`, one of its phones. Without `text`, it takes the name away.

local base, current = require('base'), require('current')
local args = base.args

local room = current.state.room
if not room then return current.finish('room_not_found') end

local named = room
if args.fingerprint then named = current.phone(room, args.fingerprint) end
if not named then return current.finish('unknown_phone') end

named.name, current.changed = { text = args.text, at = current.version }, true
return current.finish('done')
