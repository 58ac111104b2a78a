-- One page of the journal of ended access, the oldest first.

local entries = {}
for place, member in ipairs(redis.call('ZRANGE', KEYS[1], int(args.from), '+inf', 'BYSCORE', 'LIMIT', 0, args.limit)) do
  local account, event = unpack(cmsgpack.unpack(member))
  entries[place] = { account = account, event = event, at = tonumber(redis.call('ZSCORE', KEYS[1], member)) }
end
return cmsgpack.pack(entries)
