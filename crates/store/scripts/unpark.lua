-- Takes one entry off the list of parked sockets, unless a socket has renewed it since. Its secret is remembered.

local entry = find_parked(function(it) return it.since == args.since and it.node == args.parked_node end)
if entry then
  local others = {}
  for _, other in ipairs(parked()) do
    if other ~= entry then others[#others + 1] = other end
  end
  store_parked(others)
  rule_out_auth_failed(entry.attempt)
end
return finish('done')
