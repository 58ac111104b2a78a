#!lua
-- Sets an account's name or tier, or replaces its grant. Replies with the account.

local base, accounts = require('base'), require('accounts')
local args, account = base.args, accounts.account

if not account or account.deleted then return cmsgpack.pack(account) end

local old, new = account.grant, args.grant
-- A resend must not hand back what has been spent since.
if old and new and old.limit == new.limit and old.expires == new.expires then return cmsgpack.pack(account) end

if new then account.grant = new.limit > 0 and new or nil end
if args.name then account.name, account.self_named = args.name, false end
account.tier = args.tier or account.tier
accounts.store()
return cmsgpack.pack(account)
