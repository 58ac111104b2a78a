-- An account's rooms: a sorted set, scored by when each was last in use. The active ones count toward its room quota.

local base = require('base')
local now = base.now
local M = {}

local ACTIVE_SPAN = 15 * base.MINUTE
local LISTING_LIFE = 180 * base.DAY
local active_since = now - ACTIVE_SPAN

function M.last_used(rooms, id)
  return tonumber(redis.call('ZSCORE', rooms, id))
end

function M.is_active(used)
  return used ~= nil and used > active_since
end

function M.count_active(rooms)
  return redis.call('ZCOUNT', rooms, '(' .. base.int(active_since), '+inf')
end

function M.set_last_used(rooms, id, at)
  redis.call('ZADD', rooms, base.int(at), id)
  redis.call('PEXPIRE', rooms, base.millis(LISTING_LIFE))
end

-- Counts the room from now, unless other rooms fill the quota. Returns whether it did, and the room's earlier use.
function M.claim(rooms, id, limit)
  local previous = M.last_used(rooms, id)
  local fits = M.is_active(previous) or M.count_active(rooms) < limit
  if fits then M.set_last_used(rooms, id, now) end
  return fits, previous
end

M.active_since = active_since
return M
