#!lua flags=allow-oom
-- Wipes an account, with its labels, usage history and last refusal. A tombstone and the credentials' digests
-- stay, so that its keys get 410 and no node puts it back. Replies with the tombstone.
-- That of a suspended account keeps the digests by which its owner is `barred` from making a new one.

local base, accounts, families = require('base'), require('accounts'), require('families')
local args, account = base.args, accounts.account

if account then
  local barred = account.barred or (account.suspended and args.digests[1] and args.digests)
  account = { name = '', tier = account.tier, created = account.created, deleted = true, barred = barred }
  accounts.store(account)
  families.set_label(nil, nil)
  redis.call('DEL', KEYS[3], KEYS[4])
end
return cmsgpack.pack(account)
