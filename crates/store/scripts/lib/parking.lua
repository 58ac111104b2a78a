-- The list of a room's parked sockets, by which their nodes are told of its changes.
-- One entry stands for all of a node's sockets that were parked for the same reason, with the same secret and key.

local base, attempts, current = require('base'), require('attempts'), require('current')
local args, reply = base.args, current.reply
local M = {}

-- Of standbys, and again of refused sockets. The oldest entry goes first.
local MAX_PARKED = 8

function M.find(room, matches)
  for _, entry in ipairs(current.parked(room)) do
    if matches(entry) then return entry end
  end
end

local function last_standby(room)
  return room.parking and room.parking.last_standby
end

function M.was_parked(room, attempt)
  return attempt == last_standby(room) or M.find(room, function(entry) return entry.attempt == attempt end) ~= nil
end

function M.store(room, entries, new_standby)
  local standby = new_standby or last_standby(room)
  room.parking = { at = current.version, entries = entries[1] and entries, last_standby = standby }
  current.changed = true
end

-- A standby would have the seat, were it not for another connection of its Mac. Any other socket was refused.
function M.park(room, standby)
  local entries = { { node = args.node, socket = args.socket, since = current.version, attempt = args.attempt } }
  entries[1].standby = standby
  local alike = 1
  for _, entry in ipairs(current.parked(room)) do
    if entry.standby ~= standby then
      entries[#entries + 1] = entry
    elseif entry.node ~= args.node or entry.attempt ~= args.attempt then
      alike = alike + 1
      if alike <= MAX_PARKED then entries[#entries + 1] = entry else attempts.rule_out_auth_failed(entry.attempt) end
    end
  end
  M.store(room, entries, standby and args.attempt)
  current.record('parking', 'mac', args, standby and 'macs_evict_each_other')
  reply.parked = true
end

return M
