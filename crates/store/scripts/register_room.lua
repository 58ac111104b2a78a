-- Trust on first use: decides whether a Mac may take its seat.
-- KEYS: room, refusal, warnings, the owner's attempts, the caller's attempts.

if room and was_callers(room.mac) then
  return finish('replaced')
elseif room and is_callers(room.mac) then
  -- A resend of a call that has run.
  return finish('seated')
elseif find_parked(function(entry) return entry.standby and is_callers(entry) end) then
  -- Likewise.
  reply.parked = true
  return finish('standby')
elseif now > args.deadline then
  return finish('late')
end

local is_owner = room and args.account and room.owner == args.account

-- A secret that was parked or refused is that of a connection which does not learn of rotations.
local function is_known_attempt()
  return was_parked(args.attempt) or has_had_auth_failed(args.attempt)
end

local function refuse_mac(reason)
  if room.owner == args.account and was_parked(args.attempt) then rule_out_auth_failed(args.attempt) end
  count_refusal()
  if is_owner and reply.repeated then park() end
  return refuse('mac', reason)
end

if not room then
  room = { born = version, pin = args.keys.public_key, secret = { digest = args.secret, at = version } }
  reply.pinned = true
elseif room.secret.digest ~= args.secret then
  local looks_genuine = room.pin == args.keys.public_key and (is_owner or not room.owner) and not is_known_attempt()
  if not (looks_genuine and is_owner and may_have_lost_rotation(args.mac_is_silent)) then
    return looks_genuine and args.wary and unsure() or refuse_mac('secret_mismatch')
  end
  rotate_secret(args.secret)
  reply.recovered = true
elseif room.owner and not is_owner then
  return refuse_mac('account_mismatch')
elseif room.pin ~= args.keys.public_key then
  return refuse_mac('key_mismatch')
end

local old = room.mac
local takeovers = not reply.recovered and next_takeover(old) or nil
if is_endless(takeovers) then
  warn(KEYS[3], 'macs_evict_each_other')
  park(true)
  return finish('standby')
end

if is_new_token(args.token) then
  store_token(args.token)
elseif args.token and args.token.expires then
  room.token.expires, room.token.at = args.token.expires, version
elseif not args.token and room.token and not room.token.used then
  -- A spent token opens nothing, and stays so that it is known if it is offered again.
  room.token = { at = version }
end

-- Of a Mac with two connections, this may be the one that did not pair. Then the other gets some time to come back.
local doubt_until = not reply.pinned and may_have_lost_rotation(true) and is_known_attempt() and now + 2 * MINUTE or nil
room.owner, room.seen = args.account, now
seat_caller('mac')
vouch_for(args.socket)
room.mac.earlier_hang_ups, room.mac.takeovers = old and old.hang_ups, takeovers
room.mac.doubt_until = doubt_until
return finish('seated')
