-- Decides whether a phone may take its seat, by the room's secret or by its single-use pairing token.

if not room then return finish('room_not_found') end

local holds_seat = is_callers(room.ios) and occupied(room.ios)
if holds_seat and room.ios.turn >= args.turn then
  -- A resend of a call that has run.
  return finish('seated')
elseif not holds_seat and (args.rejoin or was_callers(room.ios)) then
  return finish('replaced')
elseif now > args.deadline then
  return finish('late')
end

local token = args.token and room.token and room.token.digest == args.token and room.token
-- Before the credential is judged, so that a banned phone never gets AUTH_FAILED.
if is_banned(args.keys.public_key) and not (token and not token.used and token.expires > now) then
  note_refusal('ios', 'unwanted_phone')
  return finish('key_mismatch')
end

if not args.proven and room.secret.digest ~= args.secret then
  if not token then
    local looks_genuine = not args.account or not room.owner or room.owner == args.account
    if looks_genuine and args.wary then return unsure() end
    return refuse('ios', 'bad_credential')
  elseif token.used then
    return refuse('ios', 'token_used')
  elseif token.expires <= now then
    return refuse('ios', 'token_expired')
  end
end

if args.account and room.owner and room.owner ~= args.account then
  return refuse('ios', 'account_mismatch')
end

-- Its `at` stays: after a rollback, a later `at` would win over the token that had replaced it.
if token then token.used = true end
set_ban(args.keys.public_key, nil)
seat_caller('ios')
return finish('seated')
