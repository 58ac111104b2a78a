-- Renews a node's mark (KEYS[1]) on one primary of a cluster, and says what that primary has lost since the last one.

local MARK_LIFE = DAY

local found = tonumber(redis.call('GET', KEYS[1]))
-- A call that timed out may run after a later one.
redis.call('SET', KEYS[1], int(math.max(found or 0, args.number)), 'PX', millis(MARK_LIFE))

if not args.confirmed or (found and found >= args.confirmed) then return cmsgpack.pack(nil) end
return cmsgpack.pack(found and 'turned_back' or 'emptied')
