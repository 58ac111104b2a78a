#!lua
-- Makes an account with its first key and refresh token. Replies false if its random id is taken.

local base, accounts = require('base'), require('accounts')
local args, now, account = base.args, base.now, accounts.account

if account then
  -- True for a resend of a call that has run.
  return cmsgpack.pack(accounts.credential(args.key) ~= nil)
end

accounts.store({ name = args.name, email = args.email, tier = args.tier, created = now })
accounts.add_credential(args.key, 'key', args.family, accounts.KEY_LIFE)
accounts.add_credential(args.refresh_token, 'refresh', args.family, accounts.REFRESH_LIFE)
return cmsgpack.pack(true)
