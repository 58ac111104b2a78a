#!lua flags=no-writes
-- A history's entries, one after the other and in no order. With `troubled_since`, only if it has had trouble since.

local args = require('base').args

if args.troubled_since and (tonumber(redis.call('HGET', KEYS[1], 'troubled_at')) or 0) < args.troubled_since then
  return {}
end
local fields, entries = redis.call('HGETALL', KEYS[1]), {}
for i = 1, #fields, 2 do
  if string.find(fields[i], '#', 1, true) then entries[#entries + 1] = fields[i + 1] end
end
return entries
