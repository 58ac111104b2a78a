#!lua flags=allow-oom
-- Ends the grace period after data loss: a backup has been restored, so a key that is still unknown was not lost.
-- Nodes reread, since the backup may be from before something that they know to have ended.

local base, membership = require('base'), require('membership')
local now = base.now

local leases = membership.read()
if leases then
  leases.doubt_until, leases.imported, leases.reread_requested = 0, now, now
  membership.store(leases)
end
return cmsgpack.pack(nil)
