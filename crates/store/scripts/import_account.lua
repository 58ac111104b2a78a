#!lua
-- Merges an account from a backup into the store. KEYS: account, credentials, usage history.
-- Whatever the backup says, a revoked token family stays revoked, an identity stays unlinked, and an account stays
-- deleted or suspended.

local base, accounts, families = require('base'), require('accounts'), require('families')
local args, now, account = base.args, base.now, accounts.account

local HISTORY_LIFE = 30 * base.DAY
local theirs = args.account

local function is_same_grant(one, other)
  return one and other and one.limit == other.limit and one.expires == other.expires
end

local function conflict()
  if account.created ~= theirs.created then return 'other_account' end
  if theirs.deleted then return 'deleted_in_backup' end
  for _, field in ipairs({ 'name', 'email', 'tier' }) do
    if account[field] ~= theirs[field] then return 'details' end
  end
  if theirs.suspended and not account.suspended then return 'details' end
  for _, identity in ipairs(theirs.identities or {}) do
    if not accounts.place_of(identity) then return 'details' end
  end
  local grant = theirs.grant
  if grant and grant.expires > now and not is_same_grant(account.grant, grant) then return 'details' end
end

if account and account.deleted then
  return cmsgpack.pack({ effect = theirs.deleted and 'unchanged' or 'stays_deleted' })
end
local found = account and conflict()
local is_kept = found and not args.overwrite
local reply = is_kept and { effect = 'conflict', conflict = found } or { effect = found and 'overwritten' }
if is_kept and found ~= 'details' then return cmsgpack.pack(reply) end

-- A credential from before this time that the store lacks may have been revoked.
local dropped_revocation = account and found ~= 'other_account' and account.dropped_revocation or nil

local changed = false
local function write(...)
  changed = true
  if not args.dry_run then redis.call(...) end
end

local function is_later(usage, other)
  if not usage or not other then return usage ~= nil end
  if usage.window ~= other.window then return usage.window > other.window end
  return usage.messages + usage.seconds > other.messages + other.seconds
end

local function keep_in_history(usage)
  if usage and is_later(usage, base.unpacked(redis.call('HGET', KEYS[3], base.int(usage.window)))) then
    write('HSET', KEYS[3], base.int(usage.window), cmsgpack.pack(usage))
    write('PEXPIRE', KEYS[3], base.millis(HISTORY_LIFE))
  end
end

local function keep_access()
  theirs.identities, theirs.claims = account.identities, account.claims
  theirs.suspended = account.suspended or theirs.suspended
end

local function merge_record()
  local is_replaced = not account or (found and not is_kept)
  local earlier, later = account and found ~= 'other_account' and account.usage or nil, theirs.usage
  local has_more_usage = is_later(later, earlier)
  if not has_more_usage then earlier, later = later, earlier end

  if theirs.deleted or found == 'other_account' then write('DEL', KEYS[3]) end
  if theirs.deleted then earlier, later = nil, nil end
  if earlier and earlier.window < later.window then keep_in_history(earlier) end
  for _, usage in ipairs(args.history) do keep_in_history(usage) end

  if found == 'details' then keep_access() end
  local merged = is_replaced and theirs or account
  local ours, grant = account and account.grant, theirs.grant
  if is_same_grant(ours, grant) then merged.grant.used = math.max(ours.used, grant.used) end
  merged.usage, merged.dropped_revocation = later, dropped_revocation
  if is_replaced or has_more_usage then write('SET', KEYS[1], cmsgpack.pack(merged)) end
end

local function merge_credentials()
  local all, dirty, offered, expired = families.credentials(), {}, {}, {}
  local revoked_families, latest_refresh, labels = {}, {}, {}
  for _, ours in pairs(all) do
    if accounts.shows_revoked_family(ours) then revoked_families[ours.line] = ours.revoked end
    labels[ours.line] = labels[ours.line] or ours.label
    if ours.kind == 'refresh' then
      latest_refresh[ours.line] = math.max(latest_refresh[ours.line] or 0, ours.created)
    end
  end

  for _, offer in ipairs(args.credentials) do
    local digest, ours = offer.digest, all[offer.digest]
    offer.digest, offered[digest] = nil, true
    if accounts.shows_revoked_family(offer) then
      revoked_families[offer.line] = revoked_families[offer.line] or offer.revoked
    end
    if not ours then
      local was_refreshed = offer.kind == 'refresh' and offer.created < (latest_refresh[offer.line] or 0)
      if not was_refreshed and offer.created > (dropped_revocation or -1) then
        all[digest], dirty[digest], expired[digest] = offer, true, offer.expires <= now
      end
    elseif offer.revoked and not ours.revoked then
      all[digest], dirty[digest] = offer, true
    else
      -- Use lengthens a key's life, and shortens a refresh token's.
      local expires = (ours.kind == 'key' and math.max or math.min)(ours.expires, offer.expires)
      ours.expires, dirty[digest] = expires, expires ~= ours.expires
    end
  end

  for digest, merged in pairs(all) do
    local is_strangers = found == 'other_account' and not offered[digest]
    if not merged.revoked and (revoked_families[merged.line] or is_strangers) then
      merged.revoked, dirty[digest] = now, true
    end
    local label = labels[merged.line] or args.labels[merged.line]
    if theirs.deleted then label = nil end
    if merged.kind ~= 'code' and merged.label ~= label then merged.label, dirty[digest] = label, true end
  end

  local kept = families.logout_keys(all)
  for digest, merged in pairs(all) do
    local is_wanted = kept[digest] or not expired[digest]
    if dirty[digest] and is_wanted then write('HSET', KEYS[2], digest, cmsgpack.pack(merged)) end
  end
end

merge_record()
merge_credentials()
reply.effect = reply.effect or (not account and 'added') or (changed and 'updated') or 'unchanged'
return cmsgpack.pack(reply)
