#!lua
-- Trust on first use: decides whether a Mac may take its seat.
-- KEYS: room, history, the owner's attempts, the caller's attempts.

local base, current, restore = require('base'), require('current'), require('restore')
local rotation, seats = require('rotation'), require('seats')
local args, now, state, reply = base.args, base.now, current.state, current.reply

local room = restore.load()

local function finish_seated()
  if room.born == room.mac.since then
    current.record('pin', 'mac', args)
  elseif room.secret.at == room.mac.since then
    current.record('rotation', 'mac', args, 'recovered')
  end
  current.record('registered', 'mac', room.mac)
  return current.finish('seated')
end

if room and seats.was_callers(room.mac) then
  return current.finish('replaced')
elseif room and seats.is_callers(room.mac) then
  current.is_resend = true
  return finish_seated()
end
for _, entry in ipairs(current.parked(room)) do
  if entry.standby and seats.is_callers(entry) then
    -- A resend too.
    reply.parked = true
    return current.finish('standby')
  end
end
if now > args.deadline then return current.finish('late') end

local is_owner = room and args.account and room.owner == args.account

-- A secret that was parked or refused is that of a connection which does not learn of rotations.
local function is_known_attempt()
  return require('parking').was_parked(room, args.attempt) or require('attempts').has_had_auth_failed(args.attempt)
end

local function refuse_mac(reason)
  local attempts, parking = require('attempts'), require('parking')
  local has_room = room.owner == args.account
  if has_room and parking.was_parked(room, args.attempt) then attempts.rule_out_auth_failed(args.attempt) end
  reply.times_refused, reply.repeated = attempts.count(has_room)
  if is_owner and reply.repeated then parking.park(room) end
  return current.refuse('mac', reason)
end

if not room then
  room = { born = current.version, pin = args.keys.public_key, secret = { digest = args.secret, at = current.version } }
  state.room, reply.pinned = room, true
elseif room.secret.digest ~= args.secret then
  local looks_genuine = room.pin == args.keys.public_key and (is_owner or not room.owner) and not is_known_attempt()
  if not (looks_genuine and is_owner and rotation.may_be_lost(room, args.mac_is_silent)) then
    return looks_genuine and args.may_be_unsure and rotation.unsure(room) or refuse_mac('secret_mismatch')
  end
  rotation.rotate(room, args.secret)
  reply.recovered = true
elseif room.owner and not is_owner then
  return refuse_mac('account_mismatch')
elseif room.pin ~= args.keys.public_key then
  return refuse_mac('key_mismatch')
end

local old, run = room.mac, nil
if current.occupied(old) and not reply.recovered then
  local takeovers = require('takeovers')
  run = takeovers.next_run(old)
  if takeovers.is_endless(run) then
    local parking = require('parking')
    parking.park(room, true)
    return current.finish('standby')
  end
end

if args.token then
  local pairing_token = require('pairing_token')
  if pairing_token.is_new(room, args.token) then
    pairing_token.store(room, args.token)
  elseif args.token.expires then
    room.token.expires, room.token.at = args.token.expires, current.version
  end
elseif room.token and not room.token.used then
  -- A spent token opens nothing, and stays so that it is known if it is offered again.
  room.token = { at = current.version }
end

-- Of a Mac with two connections, this may be the one that did not pair. Then the other gets some time to come back.
local may_be_other = not reply.pinned and rotation.may_be_lost(room, true) and is_known_attempt()
room.owner, room.seen = args.account, now
seats.seat_caller(room, 'mac')
rotation.vouch_for(room, args.socket)
room.mac.earlier_hang_ups, room.mac.takeovers = old and old.hang_ups, run
room.mac.doubt_until = may_be_other and now + 2 * base.MINUTE or nil
return finish_seated()
