-- Has every node reread its rooms and accounts at its next renewal, after changes that nobody can send a notice of.

local fleet = unpacked(redis.call('GET', KEYS[1]))
if fleet then
  fleet.reread_requested = now
  redis.call('SET', KEYS[1], cmsgpack.pack(fleet))
end
return cmsgpack.pack(nil)
