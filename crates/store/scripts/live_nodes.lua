-- The nodes that are not known to be dead.

local fleet, live = unpacked(redis.call('GET', KEYS[1])), {}
for _, node in ipairs(fleet and fleet.nodes or {}) do
  if not node.dead then live[#live + 1] = node end
end
return cmsgpack.pack({ now = now, nodes = live })
