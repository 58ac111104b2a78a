-- The phones that a room knows. It keeps all that are blocked, and a limited number of others.

local M = {}

-- `Room::covers` has this number too.
local MAX_UNBLOCKED = 16

-- The phone with that fingerprint, and how many of the room's phones are blocked.
function M.find(room, fingerprint)
  local found, blocked = nil, 0
  for _, phone in ipairs(room.phones or {}) do
    if phone.fingerprint == fingerprint then found = phone end
    if phone.blocked then blocked = blocked + 1 end
  end
  return found, blocked
end

-- Whoever has the secret can invent any number of keys, so a phone that was paired or named is the last to go.
function M.add(room, new)
  room.phones = room.phones or {}
  local list = room.phones
  while not new.blocked and #list - select(2, M.find(room)) >= MAX_UNBLOCKED do
    local first, first_rank
    for place, phone in ipairs(list) do
      local rank = (phone.paired or phone.name) and phone.last_seen or phone.last_seen - 2 ^ 53
      if not phone.blocked and (not first or rank < first_rank) then first, first_rank = place, rank end
    end
    table.remove(list, first)
  end
  list[#list + 1] = new
  return new
end

-- Gives `room` the phones that only `other` has, and its later blocks and names. Returns whether there were any.
function M.merge(room, other)
  local took = false
  local function take_name(into, from)
    if from.name and (not into.name or from.name.at > into.name.at) then into.name, took = from.name, true end
  end
  take_name(room, other)
  for _, theirs in ipairs(other.phones or {}) do
    local ours, blocked = M.find(room, theirs.fingerprint)
    if ours then
      take_name(ours, theirs)
      if (theirs.block_changed or 0) > (ours.block_changed or 0) then
        ours.blocked, ours.block_changed, took = theirs.blocked, theirs.block_changed, true
      end
      if theirs.last_seen > ours.last_seen then ours.last_seen, ours.address = theirs.last_seen, theirs.address end
      ours.first_seen, ours.paired = math.min(ours.first_seen, theirs.first_seen), ours.paired or theirs.paired
    elseif theirs.blocked or #(room.phones or {}) - blocked < MAX_UNBLOCKED then
      -- A full list may have dropped it on purpose.
      M.add(room, theirs)
      took = true
    end
  end
  return took
end

return M
