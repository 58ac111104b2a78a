#!lua flags=allow-oom
-- Adds entries to the journal of ended access, and removes others, and some that are too old.

local base, timeline = require('base'), require('timeline')
local args = base.args

local function member(entry)
  return cmsgpack.pack({ entry.account, entry.event })
end

for _, entry in ipairs(args.added) do
  local at = math.max(entry.at, tonumber(redis.call('ZSCORE', KEYS[1], member(entry))) or 0)
  redis.call('ZADD', KEYS[1], base.int(at), member(entry))
end
for _, entry in ipairs(args.dropped) do redis.call('ZREM', KEYS[1], member(entry)) end
timeline.trim(KEYS[1], args.life)
return cmsgpack.pack(nil)
