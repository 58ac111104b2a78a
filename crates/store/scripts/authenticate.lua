-- Says whose key this is and, for a Mac, how many other rooms count toward the account's room quota (KEYS[3]).

local status, key = use_key(args.key)
if status ~= 'valid' then return cmsgpack.pack({ status = status }) end

local reply = { status = status, account = account, line = key.line, root = key.root or key.parent }
if args.room and not is_active(last_used(KEYS[3], args.room)) then
  reply.other_rooms = count_active(KEYS[3])
end
return cmsgpack.pack(reply)
