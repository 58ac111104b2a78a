#!lua flags=no-writes
-- Replies with the format of the stored data. A new store would get the caller's.

local base = require('base')
local args = base.args

return cmsgpack.pack(tonumber(redis.call('GET', KEYS[1]) or args.format))
