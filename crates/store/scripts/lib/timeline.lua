-- A sorted set whose scores are times.

local base = require('base')
local M = {}

local MOST_TRIMMED = 100

-- Removes some of the members that are older than `life`. Each writer does its part.
function M.trim(key, life)
  local expired = redis.call('ZRANGE', key, '-inf', base.int(base.now - life), 'BYSCORE', 'LIMIT', 0, MOST_TRIMMED)
  if expired[1] then redis.call('ZREM', key, unpack(expired)) end
end

return M
