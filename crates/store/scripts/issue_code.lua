#!lua
-- Gives a sign-in code to the holder of a key, or to a linked identity.
-- The code joins the key's token family, so it is revoked with the key. An identity's codes have a family of their own.

local base, accounts, families = require('base'), require('accounts'), require('families')
local args, account = base.args, accounts.account

local CODE_LIFE = base.MINUTE

local family, root = args.family, nil
if args.key then
  local status, key = accounts.use_key(args.key)
  if status ~= 'valid' then return families.decline(status) end
  family, root = key.line, key.root or key.parent
elseif not accounts.place_of(args.identity) then
  return families.decline('unknown')
else
  account.claims = account.claims or {}
  account.claims[family] = args.claims
  accounts.store()
end

-- A code that is there already is a resend.
if not accounts.credential(args.code) then
  -- With space for the pair that it will buy.
  if not families.make_space(3) then return families.decline_as_full() end
  families.add_to_family(args.code, 'code', family, CODE_LIFE, { root = root })
end
return families.accept(family)
