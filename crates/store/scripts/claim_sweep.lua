-- Replies true to the one node that is to sweep the indexes now.

if not fleet then return cmsgpack.pack(false) end

local last = fleet.swept_at
-- A store that was never swept may have digests of names here, which nothing else would remove.
if not last then redis.call('DEL', KEYS[2]) end

-- The last sweep lies in the future if the store's clock has been set back.
local is_due = not last or last < (fleet.lost_at or 0) or math.abs(now - last) > DAY
if is_due then
  fleet.swept_at = math.max(now, fleet.lost_at or 0)
  store_fleet()
end
return cmsgpack.pack(is_due)
