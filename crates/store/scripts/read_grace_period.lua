#!lua flags=no-writes
-- Whether the grace period after data loss is running.

local base, membership = require('base'), require('membership')
local now = base.now

local leases = membership.read()
return cmsgpack.pack(leases ~= nil and leases.doubt_until > now)
