#!lua flags=no-writes
-- Whether a sweep of the indexes has ever begun.

local membership = require('membership')

local leases = membership.read()
return cmsgpack.pack(leases ~= nil and leases.last_sweep ~= nil)
