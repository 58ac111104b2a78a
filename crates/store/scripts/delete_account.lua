#!lua flags=allow-oom
-- Wipes an account, with its labels and usage. A tombstone and the credentials' digests stay, so that its keys get 410
-- and no node puts it back. Only the `event` in its history says who it was. Replies with the tombstone.
-- That of a suspended account keeps the digests by which its owner is `barred` from making a new one.

local base, accounts, families, history = require('base'), require('accounts'), require('families'), require('history')
local args, account = base.args, accounts.account

if account and not account.deleted and args.event then
  args.event.at, args.event.name, args.event.email = base.now, account.name, account.email
  history.append(KEYS[4], args.event, cmsgpack.pack(args.event))
end

if account then
  local barred = account.barred or (account.suspended and args.digests[1] and args.digests)
  account = { name = '', tier = account.tier, created = account.created, deleted = true, barred = barred }
  accounts.store(account)
  families.set_label(nil, nil)
  redis.call('DEL', KEYS[3])
end
return cmsgpack.pack(account)
