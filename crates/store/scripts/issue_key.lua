#!lua
-- Starts a new token family, for the operator.

local base, accounts, families = require('base'), require('accounts'), require('families')
local args, account = base.args, accounts.account

if not account then return families.decline('unknown') end
if account.deleted then return families.decline('deleted') end

-- A key that is there already is a resend.
if not accounts.credential(args.key) then
  if not families.make_space(2) then return families.decline_as_full() end
  families.add_pair(args.family, { label = args.label })
end
return families.accept(args.family)
