-- The record of the leases, in KEYS[1].

local fleet = unpacked(redis.call('GET', KEYS[1]))

local function store_fleet()
  redis.call('SET', KEYS[1], cmsgpack.pack(fleet))
end
