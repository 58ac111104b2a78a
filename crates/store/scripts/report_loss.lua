-- One primary of a cluster has lost data. Every node learns of it from its next renewal.

local fleet = unpacked(redis.call('GET', KEYS[1]))
-- Without the leases, that renewal shows the loss by itself.
if fleet then
  extend_grace_period(fleet, args.loss)
  redis.call('SET', KEYS[1], cmsgpack.pack(fleet))
end
return cmsgpack.pack(nil)
