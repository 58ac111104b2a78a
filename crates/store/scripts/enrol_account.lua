#!lua
-- Makes the account that an identity points to, unless it is there. Replies with whether this call made it, or with
-- nothing if the account there does not list the identity.

local base, accounts = require('base'), require('accounts')
local args, now, account = base.args, base.now, accounts.account

if account then return cmsgpack.pack(accounts.place_of(args.identity) and false) end

accounts.store({
  name = args.name, self_named = true, email = args.email, tier = args.tier, created = now,
  identities = { args.identity },
})
return cmsgpack.pack(true)
