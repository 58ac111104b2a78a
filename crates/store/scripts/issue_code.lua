-- Gives a sign-in code to the holder of a key, or to a linked identity.
-- The code joins the key's token family, so it is revoked with the key. An identity's codes have a family of their own.

local CODE_LIFE = MINUTE

local family, root = args.line, nil
if args.key then
  local status, key = use_key(args.key)
  if status ~= 'valid' then return decline(status) end
  family, root = key.line, key.root or key.parent
elseif not place_of(args.identity) then
  return decline('unknown')
else
  account.claims = account.claims or {}
  account.claims[family] = args.claims
  store_account()
end

-- A code that is there already is a resend.
if not credential(args.code) then
  -- With space for the pair that it will buy.
  if not make_space(3) then return decline_as_full() end
  add_to_family(args.code, 'code', family, CODE_LIFE, { root = root })
end
return accept(family)
