-- Keeps, for the operator, when each kind of trouble was last seen in a room.

local WARNING_LIFE = 7 * DAY
-- A stranger can cause a warning, so repeats write nothing for this long.
local WARNING_INTERVAL = 10 * SECOND

local function warn(key, reason)
  local warnings = unpacked(redis.call('GET', key)) or {}
  if now - (warnings[reason] or 0) < WARNING_INTERVAL then return end
  warnings[reason] = now
  redis.call('SET', key, cmsgpack.pack(warnings), 'PX', millis(WARNING_LIFE))
end
