-- Gives the holder of a key a sign-in code. It joins the key's token family, so it is revoked with the key.

local CODE_LIFE = MINUTE

local status, key = use_key(args.key)
if status ~= 'valid' then return decline(status) end

-- A code that is there already is a resend.
if not credential(args.code) then
  -- With space for the pair that it will buy.
  if not make_space(3) then return decline_as_full() end
  add_to_family(args.code, 'code', key.line, CODE_LIFE)
end
return accept(key.line)
