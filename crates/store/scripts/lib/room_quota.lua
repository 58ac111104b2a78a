-- An account's rooms: a sorted set, scored by when each was last in use. The active ones count toward its room quota.

local ACTIVE_SPAN = 15 * MINUTE
local LISTING_LIFE = 180 * DAY
local active_since = now - ACTIVE_SPAN

local function last_used(rooms, id)
  return tonumber(redis.call('ZSCORE', rooms, id))
end

local function is_active(used)
  return used ~= nil and used > active_since
end

local function count_active(rooms)
  return redis.call('ZCOUNT', rooms, '(' .. int(active_since), '+inf')
end

local function set_last_used(rooms, id, at)
  redis.call('ZADD', rooms, int(at), id)
  redis.call('PEXPIRE', rooms, millis(LISTING_LIFE))
end

-- Counts the room from now, unless other rooms fill the quota. Returns whether it did, and the room's earlier use.
local function claim(rooms, id, limit)
  local previous = last_used(rooms, id)
  local fits = is_active(previous) or count_active(rooms) < limit
  if fits then set_last_used(rooms, id, now) end
  return fits, previous
end
