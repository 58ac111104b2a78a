-- The list of a room's parked sockets, by which their nodes are told of its changes.
-- One entry stands for all of a node's sockets that were parked for the same reason, with the same secret and key.

-- Of standbys, and again of refused sockets. The oldest entry goes first.
local MAX_PARKED = 8

local function find_parked(matches)
  for _, entry in ipairs(parked()) do
    if matches(entry) then return entry end
  end
end

local function last_standby()
  return room.parking and room.parking.last_standby
end

local function was_parked(attempt)
  return attempt == last_standby() or find_parked(function(entry) return entry.attempt == attempt end) ~= nil
end

local function store_parked(entries, new_standby)
  room.parking = { at = version, entries = entries[1] and entries, last_standby = new_standby or last_standby() }
  changed = true
end

-- A standby would have the seat, were it not for another connection of its Mac. Any other socket was refused.
local function park(standby)
  local entries = { { node = args.node, socket = args.socket, since = version, attempt = args.attempt } }
  entries[1].standby = standby
  local alike = 1
  for _, entry in ipairs(parked()) do
    if entry.standby ~= standby then
      entries[#entries + 1] = entry
    elseif entry.node ~= args.node or entry.attempt ~= args.attempt then
      alike = alike + 1
      if alike <= MAX_PARKED then entries[#entries + 1] = entry else rule_out_auth_failed(entry.attempt) end
    end
  end
  store_parked(entries, standby and args.attempt)
  reply.parked = true
end
