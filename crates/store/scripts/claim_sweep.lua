#!lua flags=allow-oom
-- Replies true to the one node that is to sweep the indexes now.

local base, membership = require('base'), require('membership')
local now = base.now

local leases = membership.read()
if not leases then return cmsgpack.pack(false) end

-- A store that was never swept may have digests of names here, which nothing else would remove.
if not leases.last_sweep then redis.call('DEL', KEYS[2]) end

local is_due = membership.is_sweep_due(leases)
if is_due then
  leases.last_sweep = now
  membership.store(leases)
end
return cmsgpack.pack(is_due)
