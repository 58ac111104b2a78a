-- Counts a room toward its account's room quota, unless that is full. The reply's `stamp` is the room's version.

local version, previous = reserve_quota(KEYS[1], args.id, args.limit)
if not version then return cmsgpack.pack(nil) end
return cmsgpack.pack({ stamp = version, previous = previous, pins = redis.call('ZCARD', KEYS[1]) })
