-- Ends the grace period after data loss: a backup has been restored, so a key that is still unknown was not lost.
-- Nodes reread, since the backup may be from before something that they know to have ended.

if fleet then
  fleet.doubt_until, fleet.imported, fleet.reread_requested = 0, now, now
  store_fleet()
end
return cmsgpack.pack(nil)
