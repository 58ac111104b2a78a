-- Puts a room on its account's list, unless it is there. Replies false if the account is deleted. KEYS: account, rooms.

local owner = unpacked(redis.call('GET', KEYS[1]))
if owner and owner.deleted then return cmsgpack.pack(false) end

if not last_used(KEYS[2], args.id) then set_last_used(KEYS[2], args.id, math.min(args.last_used or active_since, now)) end
return cmsgpack.pack(true)
