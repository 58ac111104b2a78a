#!lua
-- Counts a room toward its account's room quota, unless that is full or the account is deleted. KEYS: account, rooms.

local base, quota = require('base'), require('quota')
local args = base.args

local owner = base.unpacked(redis.call('GET', KEYS[1]))
if owner and owner.deleted then return cmsgpack.pack(nil) end

local fits, previous = quota.claim(KEYS[2], args.id, args.limit)
if not fits then return cmsgpack.pack(nil) end
return cmsgpack.pack({ last_used = previous, pins = redis.call('ZCARD', KEYS[2]) })
