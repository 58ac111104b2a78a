-- Stops counting a room toward its account's room quota.

if is_active(last_used(KEYS[1], args.id)) then set_last_used(KEYS[1], args.id, active_since) end
return cmsgpack.pack(nil)
