-- The one compare-and-swap on an account's list of rooms. It replies false if the room was used after the caller read
-- its version. Otherwise the room gets its `previous` version back, is released from the quota, or leaves the list.

local used = last_used(KEYS[1], args.id)
if args.release and not holds_slot(used) then return cmsgpack.pack(true) end
if used ~= args.stamp and not args.unchecked then return cmsgpack.pack(false) end

local new = args.release and slots_begin or args.previous
if new then mark_used(KEYS[1], args.id, new) else redis.call('ZREM', KEYS[1], args.id) end
return cmsgpack.pack(true)
