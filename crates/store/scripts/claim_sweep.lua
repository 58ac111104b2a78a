#!lua flags=allow-oom
-- Replies true to the one node that is to sweep the indexes now.

local base, membership = require('base'), require('membership')
local now = base.now

local leases = membership.read()
if not leases then return cmsgpack.pack(false) end

local last = leases.swept_at
-- A store that was never swept may have digests of names here, which nothing else would remove.
if not last then redis.call('DEL', KEYS[2]) end

-- The last sweep lies in the future if the store's clock has been set back.
local is_due = not last or last < (leases.lost_at or 0) or math.abs(now - last) > base.DAY
if is_due then
  leases.swept_at = math.max(now, leases.lost_at or 0)
  membership.store(leases)
end
return cmsgpack.pack(is_due)
