#!lua flags=allow-oom
-- Revokes token families, named by their ids or by a key. An expired key will do: its refresh token may live on.
-- `with_macs` adds the families that signed in with them. `all` takes every family.

local base, accounts, families = require('base'), require('accounts'), require('families')
local args, account = base.args, accounts.account

local named = args.families or {}
if args.key then
  local key = accounts.credential(args.key)
  named[1] = key and key.kind == 'key' and key.line or nil
end
if not account then return families.decline('unknown') end

local chosen = args.with_macs and families.with_macs(named) or {}
for _, family in ipairs(named) do chosen[family] = true end
local reply = families.revoke(not args.all and chosen)
if not args.all and not reply.revoked[1] then return families.decline('unknown') end
if account.deleted then return families.decline('deleted') end

reply.family = named[1]
return cmsgpack.pack(reply)
