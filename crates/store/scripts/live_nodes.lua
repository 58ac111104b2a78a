#!lua flags=no-writes
-- The nodes that are not known to be dead.

local base, membership = require('base'), require('membership')
local now = base.now

local leases = membership.read()
local live = {}
for _, node in ipairs(leases and leases.nodes or {}) do
  if not node.dead then live[#live + 1] = node end
end
return cmsgpack.pack({ now = now, nodes = live })
