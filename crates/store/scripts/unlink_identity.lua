-- Removes an identity from an account, and signs out the Macs that signed in with it. Its id is their `parent`.

if not account then return decline('unknown') end
if account.deleted then return decline('deleted') end

local place = place_of(args.identity)
if place then
  table.remove(account.identities, place)
  account.identities = account.identities[1] and account.identities
  if account.claims then account.claims[args.line] = nil end
  account.claims = next(account.claims or {}) and account.claims
  store_account()
end
return cmsgpack.pack(revoke_families(with_macs({ args.line })))
