#!lua flags=allow-oom
-- Adds entries to the journal of ended access, and removes others, and some that are too old.

local base = require('base')
local args, now = base.args, base.now

local MOST_EXPIRED = 100

local function member(entry)
  return cmsgpack.pack({ entry.account, entry.event })
end

for _, entry in ipairs(args.added) do
  local at = math.max(entry.at, tonumber(redis.call('ZSCORE', KEYS[1], member(entry))) or 0)
  redis.call('ZADD', KEYS[1], base.int(at), member(entry))
end
for _, entry in ipairs(args.dropped) do redis.call('ZREM', KEYS[1], member(entry)) end
local expired = redis.call('ZRANGE', KEYS[1], '-inf', base.int(now - args.life), 'BYSCORE', 'LIMIT', 0, MOST_EXPIRED)
if expired[1] then redis.call('ZREM', KEYS[1], unpack(expired)) end
return cmsgpack.pack(nil)
