#!lua flags=allow-oom
-- Stops counting a room toward its account's room quota, or puts back an earlier use of it.

local base, quota = require('base'), require('quota')
local args = base.args

if quota.is_active(quota.last_used(KEYS[1], args.id)) then
  quota.set_last_used(KEYS[1], args.id, args.last_used or quota.active_since)
end
return cmsgpack.pack(nil)
