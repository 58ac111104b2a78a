#!lua flags=allow-oom
-- Adds events to a history. Replies with each erasure of a room that it has just dropped, and how long ago that was.
-- KEYS: the room or the account, its history.

local base, history = require('base'), require('history')
local args = base.args

local record, dropped = base.unpacked(redis.call('GET', KEYS[1])), {}
for place, entry in ipairs(record and args.events or {}) do
  -- Anyone can be refused for any id, so only a pinned room has refusals.
  if entry.account or record.room or entry.event ~= 'refusal' then
    entry.at, entry.owner = base.now + place, record.room and record.room.owner
    local is_erasure = entry.event == 'room_forgotten' or entry.event == 'pin_evicted'
    local pushed_out = history.append(KEYS[2], entry, cmsgpack.pack(entry), is_erasure)
    if pushed_out then dropped[#dropped + 1] = { pushed_out.room_id, math.max(base.now - pushed_out.at, 1) } end
  end
end
return cmsgpack.pack(dropped)
