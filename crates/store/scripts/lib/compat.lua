-- Version 1 of the messages between nodes: a script publishes each notice once, and nobody acknowledges it.
-- A node of that version neither sends nor takes any other kind. `NodeId::acknowledges` makes the same test.

local function acknowledges(node)
  return node >= 2 ^ 48
end

-- Some stores refuse this, and on Cluster it can be lost, so nothing between current nodes depends on it.
local function publish_once(node, notice)
  pcall(redis.call, 'PUBLISH', string.format('tr:inbox:%012x', node), notice)
end
