#!lua flags=allow-oom
-- Removes an identity from an account, and signs out the Macs that signed in with it. Its id is their `parent`.

local base, accounts, families = require('base'), require('accounts'), require('families')
local args, account = base.args, accounts.account

if not account then return families.decline('unknown') end
if account.deleted then return families.decline('deleted') end

local place = accounts.place_of(args.identity)
if place then
  table.remove(account.identities, place)
  account.identities = account.identities[1] and account.identities
  if account.claims then account.claims[args.family] = nil end
  account.claims = next(account.claims or {}) and account.claims
  accounts.store()
end
return cmsgpack.pack(families.revoke(families.with_macs({ args.family })))
