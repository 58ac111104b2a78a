#!lua flags=allow-oom
-- Says whose key this is and, for a Mac, how its room stands in the account's room quota (KEYS[3]).

local base, accounts = require('base'), require('accounts')
local args, now, account = base.args, base.now, accounts.account

local status, key = accounts.use_key(args.key)
if status ~= 'valid' then return cmsgpack.pack({ status = status }) end

local reply = { status = status, account = account, family = key.line, root = key.root or key.parent }
if args.room then
  local quota = require('quota')
  local last_used = quota.last_used(KEYS[3], args.room)
  if quota.is_active(last_used) then
    reply.room_idle_seconds = math.floor(math.max(now - last_used, 0) / base.SECOND)
  else
    reply.other_rooms = quota.count_active(KEYS[3])
  end
end
return cmsgpack.pack(reply)
