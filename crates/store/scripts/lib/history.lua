-- A history is a hash with a ring of entries for each kind of event, so that no kind pushes another out.
-- The field KIND has the ring's latest slot, and KIND#SLOT an entry. `troubled_at` is the time of the latest refusal
-- or parking, and no entry is older than `oldest_at`. Those two spare readers the whole hash.

local base = require('base')
local M = {}

local USUAL_SIZE, REFUSALS_SIZE = 50, 20
-- A refusal is merged with the one before it, if that was the same and came within this time.
local REPEAT_WINDOW = base.HOUR

local function ring_of(entry)
  local event = entry.event
  if event == 'joined' or event == 'registered' or event == 'left' then
    return event .. ' ' .. entry.role, entry.role == 'ios' and 200 or 100
  elseif event == 'refusal' then
    return (entry.account == entry.owner and 'own ' or 'refusal ') .. entry.reason, REFUSALS_SIZE
  end
  -- Deleting an account erases up to 320 pins.
  local size = event == 'room_forgotten' and entry.by == 'admin' and 400 or USUAL_SIZE
  return event .. ' ' .. (entry.by or entry.reason or ''), size
end

-- `packed` is the entry as MessagePack. Returns the entry that had to make room, if it `is_wanted`.
function M.append(key, entry, packed, is_wanted)
  local kind, size = ring_of(entry)
  local latest = redis.call('HGET', key, kind) or '-1'
  local slot = base.int((latest + 1) % size)
  if entry.event == 'refusal' or entry.event == 'parking' then
    redis.call('HSET', key, 'troubled_at', base.int(entry.at))
    local last = base.unpacked(redis.call('HGET', key, kind .. '#' .. latest))
    if last and entry.at - last.at < REPEAT_WINDOW and last.address == entry.address and last.owner == entry.owner
      and last.account == entry.account and last.fingerprint == entry.fingerprint and last.room_id == entry.room_id then
      slot, entry.repeats, entry.first_at = latest, (last.repeats or 0) + 1, last.first_at or last.at
      packed = cmsgpack.pack(entry)
    end
  end
  local field = kind .. '#' .. slot
  local pushed_out = is_wanted and base.unpacked(redis.call('HGET', key, field))
  redis.call('HSET', key, kind, slot, field, packed)
  return pushed_out
end

return M
