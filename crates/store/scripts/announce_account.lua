-- Tells every live node, once, that an account or one of its keys has changed.

local fleet = unpacked(redis.call('GET', KEYS[1]))
for _, node in ipairs(fleet and fleet.nodes or {}) do
  if not node.dead then publish_once(node.id, 'A' .. ARGV[1]) end
end
return cmsgpack.pack(nil)
