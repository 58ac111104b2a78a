#!lua flags=no-writes
-- Names the longest unused rooms beyond an account's cap on pins. An active room is never among them.

local base, quota = require('base'), require('quota')
local args = base.args

local MAX_AT_ONCE = 100
local surplus = math.min(redis.call('ZCARD', KEYS[1]) - args.cap, MAX_AT_ONCE)
if surplus <= 0 then return cmsgpack.pack({}) end
local oldest = redis.call('ZRANGE', KEYS[1], '-inf', base.int(quota.active_since), 'BYSCORE', 'LIMIT', 0, surplus)
return cmsgpack.pack(oldest)
