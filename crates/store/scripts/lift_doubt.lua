-- Ends the grace period after data loss: a backup has been restored, so a key that is still unknown was not lost.

local fleet = unpacked(redis.call('GET', KEYS[1]))
if fleet then
  fleet.doubt_until = 0
  redis.call('SET', KEYS[1], cmsgpack.pack(fleet))
end
return cmsgpack.pack(nil)
