#!lua
-- Decides whether a phone may take its seat, by the room's secret or by its single-use pairing token.

local base, current = require('base'), require('current')
local restore, seats = require('restore'), require('seats')
local args, now = base.args, base.now

local room = restore.load()
if not room then return current.finish('room_not_found') end

local phone, blocks = current.phone(room, args.fingerprint)

local function finish_seated(is_arrival)
  if phone and phone.first_seen == room.ios.since then
    current.record('new_phone', 'ios', args, phone.paired and 'pairing_code' or 'room_secret')
  end
  if is_arrival then current.record('joined', 'ios', args) end
  return current.finish('seated')
end

local holds_seat = seats.is_callers(room.ios) and current.occupied(room.ios)
if holds_seat and room.ios.turn >= args.sequence then
  current.is_resend = true
  return finish_seated(not args.rejoin)
elseif not holds_seat and (args.rejoin or seats.was_callers(room.ios)) then
  return current.finish('replaced')
elseif now > args.deadline then
  return current.finish('late')
end

local token = args.token and room.token and room.token.digest == args.token and room.token
local is_pairing = token and not token.used and token.expires > now
-- Before the credential is judged, so that such a phone never gets AUTH_FAILED.
if phone and phone.blocked then
  return current.refuse('ios', 'blocked_phone')
elseif room.bans and not is_pairing then
  if require('bans').is_banned(room, args.keys.public_key) then return current.refuse('ios', 'unwanted_phone') end
end

if not args.proven and room.secret.digest ~= args.secret then
  if not token then
    local looks_genuine = not args.account or not room.owner or room.owner == args.account
    if looks_genuine and args.may_be_unsure then return require('rotation').unsure(room) end
    return current.refuse('ios', 'bad_credential')
  elseif token.used then
    return current.refuse('ios', 'token_used')
  elseif token.expires <= now then
    return current.refuse('ios', 'token_expired')
  end
end

if args.account and room.owner and room.owner ~= args.account then
  return current.refuse('ios', 'account_mismatch')
elseif blocks > 0 and not phone and not is_pairing then
  -- A blocked phone still knows the secret, and can invent a key.
  return current.refuse('ios', 'unknown_phone')
end

-- Its `at` stays: after a rollback, a later `at` would win over the token that had replaced it.
if token then token.used = true end
if room.bans then
  local bans = require('bans')
  bans.set_ban(room, args.keys.public_key, nil)
end
local is_arrival = not holds_seat or room.ios.fingerprint ~= args.fingerprint
seats.seat_caller(room, 'ios')
if not phone then
  phone = require('phones').add(room, { fingerprint = args.fingerprint, first_seen = current.version })
end
phone.key_ends, phone.address, phone.last_seen = args.key_ends, args.address, current.version
phone.paired = phone.paired or is_pairing or nil
return finish_seated(is_arrival)
