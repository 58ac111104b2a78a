-- Suspends an account or restores it, also in a store that is full. Replies with the account.
-- To restore a deleted account only lets its owner make a new one.

if account and not args.suspended then
  account.suspended, account.barred = nil, nil
  store_account()
elseif account and not account.deleted then
  account.suspended = account.suspended or now
  store_account()
end
return cmsgpack.pack(account)
