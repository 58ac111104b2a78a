-- Says whether a Mac that has just sat down may stay: its reservation in the room quota, or its account, may have gone.
-- KEYS: account, rooms.

local account = unpacked(redis.call('GET', KEYS[1]))
if account and account.deleted then return cmsgpack.pack('account_deleted') end
return cmsgpack.pack(reserve_quota(KEYS[2], args.id, args.limit) and 'held' or 'room_limit')
