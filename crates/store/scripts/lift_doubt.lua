-- Ends the grace period after data loss: a backup has been restored, so a key that is still unknown was not lost.

if fleet then
  fleet.doubt_until, fleet.imported = 0, now
  store_fleet()
end
return cmsgpack.pack(nil)
