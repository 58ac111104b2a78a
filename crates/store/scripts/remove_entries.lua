#!lua flags=allow-oom
-- Removes entries from a sorted set of ids.

for _, entry in ipairs(require('base').args.entries) do redis.call('ZREM', KEYS[1], entry) end
return cmsgpack.pack(nil)
