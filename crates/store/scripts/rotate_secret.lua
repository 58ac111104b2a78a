#!lua flags=allow-oom
-- Stores a new secret, and perhaps a new pairing token, for the Mac that holds the seat.

local base, attempts, current = require('base'), require('attempts'), require('current')
local pairing_token, restore, rotation = require('pairing_token'), require('restore'), require('rotation')
local seats = require('seats')
local args, now, reply = base.args, base.now, current.reply

local room = restore.load()
-- A seat that was emptied for a lost node still names its socket: that Mac's rotation counts until another sits down.
if not room or not seats.is_callers(room.mac) then
  return current.finish('replaced')
elseif room.pin ~= args.public_key then
  reply.times_refused, reply.repeated = attempts.count(room.owner == args.account)
  return current.refuse('mac', 'key_mismatch')
elseif room.mac.turn >= args.sequence then
  -- It may have been overtaken by a later rotation.
  current.is_resend = true
else
  -- A Mac also sends this to offer a pairing token, which must not count as its first rotation.
  if room.secret.digest ~= args.secret then rotation.rotate(room, args.secret) end
  if pairing_token.is_new(room, args.token) then pairing_token.store(room, args.token) end
  room.mac.turn, room.mac.at, room.seen = args.sequence, current.version, now
  current.changed = true
end

current.record('rotation', 'mac', args, room.secret.at ~= room.mac.at and 'pairing_code' or nil)
return current.finish('done')
