#!lua flags=no-writes
-- When a room on an account's list was last in use.

local base, quota = require('base'), require('quota')
local args = base.args

return cmsgpack.pack(quota.last_used(KEYS[1], args.id))
