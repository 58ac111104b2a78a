-- Restores whatever the caller knows of the room (ARGV[2]) and the store has lost.

local base, current = require('base'), require('current')
local args, state = base.args, current.state
local M = {}

-- The room, if there is one, with all that the caller knows of it.
function M.load()
  if args.known_version ~= 0 and args.known_version ~= current.stored_version then
    local merge = require('merge')
    merge(cmsgpack.unpack(ARGV[2]))
  end
  if args.lost_at > 0 then require('rotation').vouch_for(state.room, args.seated_mac) end
  return state.room
end

return M
