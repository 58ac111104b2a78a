#!lua flags=allow-oom
-- Removes a history's entries that are at least `age` old. With `account`, it takes only those that name that account.

local base = require('base')
local args = base.args

local function is_old(time)
  return args.age == 0 or base.now - time >= args.age
end

if not is_old(tonumber(redis.call('HGET', KEYS[1], 'oldest_at')) or 0) then return cmsgpack.pack(nil) end

local fields, oldest = redis.call('HGETALL', KEYS[1]), nil
for i = 1, #fields, 2 do
  local entry = string.find(fields[i], '#', 1, true) and base.unpacked(fields[i + 1])
  local is_meant = entry and (not args.account or entry.owner == args.account or entry.account == args.account)
  if is_meant and is_old(entry.at) then
    redis.call('HDEL', KEYS[1], fields[i])
  elseif entry then
    oldest = math.min(oldest or entry.at, entry.at)
  end
end
if oldest then redis.call('HSET', KEYS[1], 'oldest_at', base.int(oldest)) else redis.call('DEL', KEYS[1]) end
return cmsgpack.pack(nil)
