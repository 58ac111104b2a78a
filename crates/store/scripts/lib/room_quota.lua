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

-- Returns the room's new version and its previous one, or nothing if other rooms fill the quota.
-- A room's score is its version. It never repeats, so whoever has read one can tell whether the room was used since.
local function reserve_quota(rooms, id, limit)
  local previous = last_used(rooms, id)
  if not is_active(previous) and count_active(rooms) >= limit then return nil end
  local version = math.max(now, (previous or 0) + 1)
  set_last_used(rooms, id, version)
  return version, previous
end
