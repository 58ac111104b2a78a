#!lua flags=no-writes
-- An account's credentials that have not expired, revoked ones too, and the expired keys that can still log out.

local base, families = require('base'), require('families')
local now = base.now

local all, list, parents = families.credentials(), {}, {}
local kept = families.logout_keys(all)
for digest, found in pairs(all) do
  found.digest = digest
  if found.expires > now or kept[digest] then
    list[#list + 1] = found
  else
    parents[found.line] = parents[found.line] or found.parent
  end
end
families.pass_on_macs(list, parents)
return cmsgpack.pack(list)
