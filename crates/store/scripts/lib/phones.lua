-- Changes a room's list of phones. It keeps all that are blocked, and a limited number of others.

local current = require('current')
local M = {}

-- `Room::covers` has this number too.
local MAX_UNBLOCKED = 16

-- Whoever has the secret can invent any number of keys, so a phone that was paired or named is the last to go.
function M.add(room, new)
  room.phones = room.phones or {}
  local list = room.phones
  while not new.blocked and #list - select(2, current.phone(room)) >= MAX_UNBLOCKED do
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

-- Drops the phones that came by the secret after that time, which they can have done only while a block was lost.
function M.drop_strangers(room, blocked_since)
  for place = #room.phones, 1, -1 do
    local phone = room.phones[place]
    if not phone.paired and not phone.blocked and phone.first_seen > blocked_since then
      table.remove(room.phones, place)
    end
  end
end

-- Gives `room` the phones that only `other` has, and its later blocks and names. Returns whether there were any.
function M.merge(room, other)
  local took, dropped_before = false, 0
  local function take_name(into, from)
    if from.name and (not into.name or from.name.at > into.name.at) then into.name, took = from.name, true end
  end
  take_name(room, other)
  -- A phone is dropped on purpose only from a full list, and only for a newer one.
  for _, ours in ipairs(room.phones and #room.phones >= MAX_UNBLOCKED and room.phones or {}) do
    dropped_before = math.max(dropped_before, ours.first_seen)
  end
  local missing = {}
  for _, theirs in ipairs(other.phones or {}) do
    local ours = current.phone(room, theirs.fingerprint)
    if ours then
      take_name(ours, theirs)
      if (theirs.block_changed or 0) > (ours.block_changed or 0) then
        ours.blocked, ours.block_changed, took = theirs.blocked, theirs.block_changed, true
      end
      if theirs.last_seen > ours.last_seen then ours.last_seen, ours.address = theirs.last_seen, theirs.address end
      ours.first_seen, ours.paired = math.min(ours.first_seen, theirs.first_seen), ours.paired or theirs.paired
    elseif theirs.blocked or theirs.first_seen >= dropped_before then
      missing[#missing + 1], took = theirs, true
    end
  end
  for _, theirs in ipairs(missing) do M.add(room, theirs) end
  for _, phone in ipairs({ unpack(room.phones or {}) }) do
    if phone.blocked then M.drop_strangers(room, phone.block_changed) end
  end
  return took
end

function M.unseat_if_blocked(room)
  if not current.occupied(room.ios) then return end
  local phone, blocks = current.phone(room, room.ios.fingerprint)
  if phone and phone.blocked then
    current.unseat('ios', 'blocked_phone', true)
  elseif not phone and blocks > 0 then
    current.unseat('ios', 'unknown_phone', true)
  end
end

return M
