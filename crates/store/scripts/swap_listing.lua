-- The one compare-and-swap on an account's list of rooms. It replies false if the room was used after the caller read
-- its version. Otherwise the room gets its `previous` version back, is released from the quota, or leaves the list.

local used = last_used(KEYS[1], args.id)
if args.release and not is_active(used) then return cmsgpack.pack(true) end
if used ~= args.version then return cmsgpack.pack(false) end

local new = args.release and active_since or args.previous
if new then set_last_used(KEYS[1], args.id, new) else redis.call('ZREM', KEYS[1], args.id) end
return cmsgpack.pack(true)
