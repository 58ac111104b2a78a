-- The public keys of phones that the Mac does not want. It hangs up on such a phone and reconnects, without end.

local base, current = require('base'), require('current')
local now = base.now
local M = {}

local HANG_UPS_BEFORE_BAN = 3
local BAN_LIFE = 10 * base.MINUTE
local MAX_BANS = 8

function M.is_banned(room, public_key)
  for _, ban in ipairs(room.bans or {}) do
    if ban.public_key == public_key and ban.expires > now then return true end
  end
  return false
end

-- Bans the key until `expires` or, without that, lifts its ban.
function M.set_ban(room, public_key, expires)
  local bans = { expires and { public_key = public_key, expires = expires } }
  for _, ban in ipairs(room.bans or {}) do
    if ban.public_key ~= public_key and ban.expires > now and #bans < MAX_BANS then bans[#bans + 1] = ban end
  end
  room.bans = bans[1] and bans
end

-- A Mac's seat inherits only its predecessor's count, so a socket that ends in any other way breaks the run.
function M.count_hang_up(room, hang_up)
  local before, public_key = room.mac.earlier_hang_ups, hang_up.public_key
  local goes_on = before and before.public_key == public_key and not hang_up.follows_payload
  local count = goes_on and before.count + 1 or 1
  if count < HANG_UPS_BEFORE_BAN then
    room.mac.hang_ups = { public_key = public_key, count = count }
    return
  end
  M.set_ban(room, public_key, now + BAN_LIFE)
  if current.occupied(room.ios) and room.ios.keys.public_key == public_key then
    current.record('refusal', 'ios', current.phone(room, room.ios.fingerprint) or room.ios, 'unwanted_phone')
    current.unseat('ios', 'unwanted_phone', true)
  end
end

return M
