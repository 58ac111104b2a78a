-- Stores a new secret, and perhaps a new pairing token, for the Mac that holds the seat.

-- A seat that was emptied for a lost node still names its socket: that Mac's rotation counts until another sits down.
if not room or not is_callers(room.mac) then
  return finish('replaced')
elseif room.pin ~= args.public_key then
  count_refusal()
  return refuse('mac', 'key_mismatch')
elseif room.mac.turn >= args.turn then
  -- A resend, perhaps overtaken by a later rotation.
  return finish('done')
end

-- A Mac also sends this to offer a pairing token, which must not count as its first rotation.
if room.secret.digest ~= args.secret then rotate_secret(args.secret) end
if is_new_token(args.token) then store_token(args.token) end
room.mac.turn, room.mac.at, room.seen = args.turn, version, now
changed = true
return finish('done')
