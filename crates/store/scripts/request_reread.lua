#!lua flags=allow-oom
-- Has every node reread its rooms and accounts at its next renewal, after changes that nobody can send a notice of.

local base, membership = require('base'), require('membership')
local now = base.now

local leases = membership.read()
if leases then
  leases.reread_requested = now
  membership.store(leases)
end
return cmsgpack.pack(nil)
