#!lua flags=no-writes
-- One page of the journal of ended access, the oldest first.

local base = require('base')
local args = base.args

local entries = {}
local members = redis.call('ZRANGE', KEYS[1], base.int(args.from), '+inf', 'BYSCORE', 'LIMIT', 0, args.limit)
for place, member in ipairs(members) do
  local account, event = unpack(cmsgpack.unpack(member))
  entries[place] = { account = account, event = event, at = tonumber(redis.call('ZSCORE', KEYS[1], member)) }
end
return cmsgpack.pack(entries)
