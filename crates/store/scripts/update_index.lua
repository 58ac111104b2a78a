#!lua flags=allow-oom
-- Adds entries to a sorted set of ids, and removes others.

local base = require('base')
local args = base.args

for _, entry in ipairs(args.added) do redis.call('ZADD', KEYS[1], 0, entry) end
for _, entry in ipairs(args.removed) do redis.call('ZREM', KEYS[1], entry) end
return cmsgpack.pack(nil)
