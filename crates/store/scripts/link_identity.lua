-- Adds an identity to an account that has space for it. Replies with the account.

if not account or account.deleted then return cmsgpack.pack(account) end

local identities = account.identities or {}
if not place_of(args.identity) and #identities < args.most then identities[#identities + 1] = args.identity end
account.identities = identities
store_account()
return cmsgpack.pack(account)
