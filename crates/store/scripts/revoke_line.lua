-- Revokes token families, named by their ids or by a key. An expired key will do: its refresh token may live on.
-- `with_macs` adds the families that signed in with them. `all` takes every family.

local families = args.lines or {}
if args.key then
  local key = credential(args.key)
  families[1] = key and key.kind == 'key' and key.line or nil
end
if not account then return decline('unknown') end

local chosen = args.with_macs and with_macs(families) or {}
for _, family in ipairs(families) do chosen[family] = true end
local reply = revoke_families(not args.all and chosen)
if not args.all and not reply.revoked[1] then return decline('unknown') end
if account.deleted then return decline('deleted') end

reply.line = families[1]
return cmsgpack.pack(reply)
