-- Makes the account that an identity points to, unless it is there. Replies with whether this call made it, or with
-- nothing if the account there does not list the identity.

if account then return cmsgpack.pack(place_of(args.identity) and false) end

account = {
  name = args.name, self_named = true, email = args.email, tier = args.tier, created = now,
  identities = { args.identity },
}
store_account()
return cmsgpack.pack(true)
