#!lua flags=allow-oom
-- Takes one entry off the list of parked sockets, unless a socket has renewed it since. Its secret is remembered.

local base, attempts, current = require('base'), require('attempts'), require('current')
local parking, restore = require('parking'), require('restore')
local args = base.args

local room = restore.load()
local entry = parking.find(room, function(it) return it.since == args.since and it.node == args.parked_node end)
if entry then
  local others = {}
  for _, other in ipairs(current.parked(room)) do
    if other ~= entry then others[#others + 1] = other end
  end
  parking.store(room, others)
  attempts.rule_out_auth_failed(entry.attempt)
  -- Taking the seat from it starts no run of takeovers, so if it comes back, it wins again.
  if args.holder_is_silent and room.mac then room.mac.silent = true end
end
return current.finish('done')
