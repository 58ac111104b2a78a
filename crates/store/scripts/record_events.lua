#!lua
-- Adds events to a history. Replies with the erased rooms that it has just stopped naming.
-- KEYS: the room or the account, its history.

local base, history = require('base'), require('history')
local args = base.args

local record, unnamed = base.unpacked(redis.call('GET', KEYS[1])), {}
for place, entry in ipairs(record and args.events or {}) do
  -- Anyone can be refused for any id, so only a pinned room has refusals.
  if entry.account or record.room or entry.event ~= 'refusal' then
    entry.at, entry.owner = base.now + place, record.room and record.room.owner
    local pushed_out = history.append(KEYS[2], entry, entry.event == 'room_forgotten' or entry.event == 'pin_evicted')
    if pushed_out then unnamed[#unnamed + 1] = pushed_out.room_id end
  end
end
return cmsgpack.pack(unnamed)
