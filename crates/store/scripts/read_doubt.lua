-- Whether the grace period after data loss is running.

local fleet = unpacked(redis.call('GET', KEYS[1]))
return cmsgpack.pack(fleet ~= nil and fleet.doubt_until > now)
