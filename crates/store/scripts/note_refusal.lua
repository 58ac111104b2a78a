#!lua
-- Keeps an account's last refusal that never reached a room, for the operator.

local base = require('base')
local args, now = base.args, base.now

local refusal = { room = args.room, reason = args.reason, at = now }
redis.call('SET', KEYS[1], cmsgpack.pack(refusal), 'PX', base.millis(7 * base.DAY))
return cmsgpack.pack(nil)
