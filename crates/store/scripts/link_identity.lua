#!lua flags=allow-oom
-- Adds an identity to an account that has space for it. Replies with the account.

local base, accounts = require('base'), require('accounts')
local args, account = base.args, accounts.account

if not account or account.deleted then return cmsgpack.pack(account) end

local identities = account.identities or {}
if not accounts.place_of(args.identity) and #identities < args.most then identities[#identities + 1] = args.identity end
account.identities = identities
accounts.store()
return cmsgpack.pack(account)
