#!lua flags=allow-oom
-- Says whose key this is and, for a Mac, how many other rooms count toward the account's room quota (KEYS[3]).

local base, accounts, quota = require('base'), require('accounts'), require('quota')
local args, account = base.args, accounts.account

local status, key = accounts.use_key(args.key)
if status ~= 'valid' then return cmsgpack.pack({ status = status }) end

local reply = { status = status, account = account, family = key.line, root = key.root or key.parent }
if args.room and not quota.is_active(quota.last_used(KEYS[3], args.room)) then
  reply.other_rooms = quota.count_active(KEYS[3])
end
return cmsgpack.pack(reply)
