#!lua flags=allow-oom
-- Puts a room on its account's list, unless it is there. Replies false if the account is deleted. KEYS: account, rooms.

local base, quota = require('base'), require('quota')
local args, now = base.args, base.now

local owner = base.unpacked(redis.call('GET', KEYS[1]))
if owner and owner.deleted then return cmsgpack.pack(false) end

if not quota.last_used(KEYS[2], args.id) then
  quota.set_last_used(KEYS[2], args.id, math.min(args.last_used or quota.active_since, now))
end
return cmsgpack.pack(true)
