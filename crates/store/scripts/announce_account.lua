-- An account or one of its keys has changed. A node that calls this gets the live nodes, and tells those that
-- acknowledge notices itself. Any other node is told from here, once.

local fleet, live = unpacked(redis.call('GET', KEYS[1])), {}
for _, node in ipairs(fleet and fleet.nodes or {}) do
  if not node.dead then
    live[#live + 1] = node.id
    if not (args.by_node and acknowledges(node.id)) then publish_once(node.id, 'A' .. ARGV[1]) end
  end
end
return cmsgpack.pack(args.by_node and live or nil)
