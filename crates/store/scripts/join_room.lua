#!lua
-- Decides whether a phone may take its seat, by the room's secret or by its single-use pairing token.

local base, bans, current = require('base'), require('bans'), require('current')
local restore, rotation, seats = require('restore'), require('rotation'), require('seats')
local args, now = base.args, base.now

local room = restore.load()
if not room then return current.finish('room_not_found') end

local holds_seat = seats.is_callers(room.ios) and current.occupied(room.ios)
if holds_seat and room.ios.turn >= args.sequence then
  -- A resend of a call that has run.
  return current.finish('seated')
elseif not holds_seat and (args.rejoin or seats.was_callers(room.ios)) then
  return current.finish('replaced')
elseif now > args.deadline then
  return current.finish('late')
end

local token = args.token and room.token and room.token.digest == args.token and room.token
-- Before the credential is judged, so that a banned phone never gets AUTH_FAILED.
if bans.is_banned(room, args.keys.public_key) and not (token and not token.used and token.expires > now) then
  current.note_refusal('ios', 'unwanted_phone')
  return current.finish('key_mismatch')
end

if not args.proven and room.secret.digest ~= args.secret then
  if not token then
    local looks_genuine = not args.account or not room.owner or room.owner == args.account
    if looks_genuine and args.may_be_unsure then return rotation.unsure(room) end
    return current.refuse('ios', 'bad_credential')
  elseif token.used then
    return current.refuse('ios', 'token_used')
  elseif token.expires <= now then
    return current.refuse('ios', 'token_expired')
  end
end

if args.account and room.owner and room.owner ~= args.account then
  return current.refuse('ios', 'account_mismatch')
end

-- Its `at` stays: after a rollback, a later `at` would win over the token that had replaced it.
if token then token.used = true end
bans.set_ban(room, args.keys.public_key, nil)
seats.seat_caller(room, 'ios')
return current.finish('seated')
