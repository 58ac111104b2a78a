-- Revokes a token family, named by its id or by one of its keys. An expired key will do: its refresh token may live on.

local family = args.line
if args.key then
  local key = credential(args.key)
  family = key and key.kind == 'key' and key.line
end

if not account or revoke_where(function(found) return found.line == family end) == 0 then return decline('unknown') end
return account.deleted and decline('deleted') or accept(family)
