-- Puts an imported room on its account's list, unless it is there.

if not last_used(KEYS[1], args.id) then set_last_used(KEYS[1], args.id, math.min(args.last_used, now)) end
return cmsgpack.pack(nil)
