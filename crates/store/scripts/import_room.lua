#!lua
-- Merges a pin from a backup into the store. A later secret is never rolled back, nor a used token made unused.

local base, attempts, current, phones = require('base'), require('attempts'), require('current'), require('phones')
local args, now, state = base.args, base.now, current.state

local room, theirs = state.room, args.room
if theirs.seen + current.PIN_LIFE <= now then return cmsgpack.pack({ effect = 'expired' }) end

local function conflict()
  if room.pin ~= theirs.pin then return 'other_key' end
  if room.owner and theirs.owner and room.owner ~= theirs.owner then return 'other_owner' end
end

local function is_spent_copy(token, of)
  return token and of and token.used and token.digest == of.digest
end

-- Takes from `from` what is later than in `into`. Returns whether there was any.
local function merge(into, from)
  local took = phones.merge(into, from)
  local function take(part, value) into[part], took = value, true end
  -- A seated Mac showed the current secret and token when it last called. Its node may have died long ago.
  local shown = current.occupied(into.mac) and into.mac.at or 0
  if from.secret.at > math.max(into.secret.at, shown) then take('secret', from.secret) end
  local old, new = into.token, from.token
  if new and new.at > math.max(old and old.at or 0, shown) and not is_spent_copy(old, new) then take('token', new) end
  if is_spent_copy(from.token, into.token) and not into.token.used then
    take('token', { digest = into.token.digest, expires = into.token.expires, used = true, at = into.token.at })
  end
  if from.owner and not into.owner then take('owner', from.owner) end
  if from.seen > into.seen then take('seen', from.seen) end
  return took
end

local found = room and conflict()
if found and not args.overwrite then return cmsgpack.pack({ effect = 'conflict', conflict = found }) end

-- The backup's clock may have been ahead of this one.
current.version = math.max(current.version, theirs.version + 1)
local result = {}
if room and not found then
  result.effect = merge(room, theirs) and 'updated' or 'unchanged'
  phones.unseat_if_blocked(room)
else
  result.effect = found and 'overwritten' or 'added'
  if found == 'other_owner' then merge(theirs, room) end
  if found then
    -- Erasing closes the old seats, and keeps their nodes from putting the old pin back.
    result.former_owner, state.erased, current.version = room.owner, current.version, current.version + 1
  end
  if theirs.born <= state.erased then
    -- These two times are equal for as long as a secret has not been rotated.
    if theirs.secret.at == theirs.born then theirs.secret.at = current.version end
    theirs.born = current.version
  end
  state.room = theirs
end

for _, attempt in ipairs(args.dry_run and {} or args.refused) do attempts.rule_out_auth_failed(attempt) end
if result.effect ~= 'unchanged' and not args.dry_run then current.store_and_notify() end
return cmsgpack.pack(result)
