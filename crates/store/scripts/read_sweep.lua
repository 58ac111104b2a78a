-- Whether a sweep of the indexes has ever begun.

return cmsgpack.pack(fleet ~= nil and fleet.swept_at ~= nil)
