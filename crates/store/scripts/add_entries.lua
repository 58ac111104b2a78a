#!lua
-- Adds entries to a sorted set of ids. A full Redis refuses them, as it would their records.

for _, entry in ipairs(require('base').args.entries) do redis.call('ZADD', KEYS[1], 0, entry) end
return cmsgpack.pack(nil)
