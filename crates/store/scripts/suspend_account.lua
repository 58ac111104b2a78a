#!lua flags=allow-oom
-- Suspends an account or restores it, also in a store that is full. Replies with the account.
-- To restore a deleted account only lets its owner make a new one.

local base, accounts = require('base'), require('accounts')
local args, now, account = base.args, base.now, accounts.account

if account and not args.suspended then
  account.suspended, account.barred = nil, nil
  accounts.store()
elseif account and not account.deleted then
  account.suspended = account.suspended or now
  accounts.store()
end
return cmsgpack.pack(account)
