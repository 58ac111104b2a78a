#!lua flags=allow-oom
-- One primary of a cluster has lost data. Every node learns of it from its next renewal.

local base, membership = require('base'), require('membership')
local args = base.args

local leases = membership.read()
-- Without the leases, that renewal shows the loss by itself.
if leases then
  membership.extend_grace_period(leases, args.loss)
  membership.store(leases)
end
return cmsgpack.pack(nil)
