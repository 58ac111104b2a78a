-- Trust on first use: decides whether a Mac may take its seat.
-- KEYS: room, refusal, warnings, the owner's attempts, the caller's attempts.

-- A Mac that is replaced comes back within a second, so two with one identity evict each other without end.
local SHORT_STAY = 10 * SECOND
local EVICTIONS_BEFORE_WARNING = 4

if room and was_callers(room.mac) then
  return finish('replaced')
elseif room and is_callers(room.mac) then
  -- A resend of a call that has run.
  return finish('seated')
elseif now > args.deadline then
  return finish('late')
end

if not room then
  room = { born = version, pin = args.keys.public_key, secret = { digest = args.secret, at = version } }
  reply.pinned = true
elseif room.secret.digest ~= args.secret then
  local looks_genuine = room.pin == args.keys.public_key and (not room.owner or room.owner == args.account)
  -- It may be a rotation that has not got here yet. With `wary`, the caller checks for one and asks again.
  if looks_genuine and args.wary then return finish('unsure') end
  return refuse_mac('secret_mismatch')
elseif room.owner and room.owner ~= args.account then
  return refuse_mac('account_mismatch')
elseif room.pin ~= args.keys.public_key then
  return refuse_mac('key_mismatch')
end

if is_new_token(args.token) then
  store_token(args.token)
elseif args.token and args.token.expires then
  room.token.expires, room.token.at = args.token.expires, version
elseif not args.token and room.token and not room.token.used then
  -- A spent token opens nothing, and stays so that it is known if it is offered again.
  room.token = { at = version }
end

local old = room.mac
room.owner, room.seen = args.account, now
seat_caller('mac')
room.mac.earlier_hang_ups = old and old.hang_ups
if reply.displaced and now - old.since < SHORT_STAY then
  room.mac.evictions = (old.evictions or 0) + 1
  if room.mac.evictions >= EVICTIONS_BEFORE_WARNING then warn(KEYS[3], 'macs_evict_each_other') end
end
return finish('seated')
