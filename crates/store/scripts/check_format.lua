#!lua flags=allow-oom
-- Replies with the format of the stored data, and gives a new store the caller's.

local base = require('base')
local args = base.args

redis.call('SET', KEYS[1], base.int(args.format), 'NX')
return cmsgpack.pack(tonumber(redis.call('GET', KEYS[1])))
