#!lua
-- Gives a token family a label, or takes its label away.

local base, accounts, families = require('base'), require('accounts'), require('families')
local args, account = base.args, accounts.account

if not account then return families.decline('unknown') end
if account.deleted then return families.decline('deleted') end
return families.set_label(args.family, args.label) and families.accept(args.family) or families.decline('unknown')
