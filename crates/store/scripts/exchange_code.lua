#!lua
-- Spends a sign-in code on a new token family.

local base, accounts, families = require('base'), require('accounts'), require('families')
local args, now = base.args, base.now

-- A resend of a call that has run.
if accounts.credential(args.key) then return families.accept(args.family) end

local code = accounts.credential(args.code)
local status = accounts.status_of(code, 'code')
if status ~= 'valid' then return families.decline(status) end
if not families.make_space(2) then return families.decline_as_full() end

code.expires = now
accounts.store_credential(args.code, code)
families.add_pair(args.family, { parent = code.line, root = code.root })
return families.accept(args.family)
