#!lua flags=allow-oom
-- Adds a room or an account that is about to change to each change log in KEYS.

local base, timeline = require('base'), require('timeline')
local args, now = base.args, base.now

-- A node that has not read its logs for this long has been taken for dead, and holds nothing.
local LIFE = 10 * base.MINUTE

-- One entry for each second, so that changes in a loop neither fill the log nor put an entry off for ever.
local entry = cmsgpack.pack({ args.subject, math.floor(now / base.SECOND) })
for _, log in ipairs(KEYS) do
  redis.call('ZADD', log, base.int(now), entry)
  timeline.trim(log, LIFE)
  redis.call('PEXPIRE', log, base.millis(LIFE))
end
return cmsgpack.pack(nil)
