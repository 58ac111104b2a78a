-- Keeps, for the operator, when each kind of trouble was last seen in a room.

local base = require('base')
local now = base.now
local M = {}

local WARNING_LIFE = 7 * base.DAY
-- A stranger can cause a warning, so repeats write nothing for this long.
local WARNING_INTERVAL = 10 * base.SECOND

function M.warn(key, reason)
  local warnings = base.unpacked(redis.call('GET', key)) or {}
  if now - (warnings[reason] or 0) < WARNING_INTERVAL then return end
  warnings[reason] = now
  redis.call('SET', key, cmsgpack.pack(warnings), 'PX', base.millis(WARNING_LIFE))
end

return M
