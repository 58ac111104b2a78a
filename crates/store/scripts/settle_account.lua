#!lua flags=allow-oom
-- One node's report on one account: it adds usage, checks the keys of open sockets, and keeps rooms in the quota.
-- KEYS: account, credentials, rooms, usage history, this node's last batch.

local base, accounts, quota = require('base'), require('accounts'), require('quota')
local args, now, account = base.args, base.now, accounts.account

local WINDOW = 5 * base.HOUR
local HISTORY_WINDOWS = 30 * base.DAY / WINDOW
local BATCH_MEMORY = 7 * base.DAY
local reply = { keys = {}, over_quota = {} }

if not account and args.known then
  account, reply.restored = args.known, true
  accounts.store(account)
end

local restores_keys = account and not account.deleted
  and now >= (account.dropped_revocation or 0) + accounts.REVOCATION_DELAY

for i, key in ipairs(args.keys) do
  local status = accounts.use_key(key.digest)
  if status == 'unknown' and restores_keys then
    accounts.add_credential(key.digest, 'key', key.family, accounts.KEY_LIFE)
    status = 'valid'
  end
  reply.keys[i] = status == 'valid' and account.suspended and 'revoked' or status
end

-- Its sockets report once more as they close, and must not bring back what the deletion wiped.
if account and account.deleted then
  reply.account = account
  return cmsgpack.pack(reply)
end

local function count_room(id)
  if not quota.claim(KEYS[3], id, args.room_limit) then table.insert(reply.over_quota, id) end
end

for _, id in ipairs(args.connected) do count_room(id) end
-- The node may not have heard yet that one of these was erased, or given up.
for _, id in ipairs(args.arrived) do
  if quota.last_used(KEYS[3], id) then count_room(id) end
end
for _, id in ipairs(args.left) do
  if quota.is_active(quota.last_used(KEYS[3], id)) then quota.set_last_used(KEYS[3], id, now) end
end

local function begin_window(window)
  if account.usage then redis.call('HSET', KEYS[4], base.int(account.usage.window), cmsgpack.pack(account.usage)) end
  local history = redis.call('HGETALL', KEYS[4])
  for i = 1, #history, 2 do
    if tonumber(history[i]) <= window - HISTORY_WINDOWS then redis.call('HDEL', KEYS[4], history[i]) end
  end
  redis.call('PEXPIRE', KEYS[4], base.millis(30 * base.DAY))
  account.usage = { window = window, messages = 0, seconds = 0, granted = 0 }
end

local function credits(usage)
  return usage.messages + 2 * math.floor(usage.seconds / 60)
end

local function add_usage(batch)
  local window = math.floor(now / WINDOW)
  if not account.usage or account.usage.window < window then begin_window(window) end
  local usage, grant = account.usage, account.grant
  local before = credits(usage)
  usage.messages, usage.seconds = usage.messages + batch.messages, usage.seconds + batch.seconds
  usage.updated = now
  if grant and grant.expires > now then
    local covered = math.min(credits(usage) - before, math.max(grant.limit - grant.used, 0))
    grant.used, usage.granted = grant.used + covered, usage.granted + covered
  end
  accounts.store()
end

-- A node resends a batch until it hears back, so each is numbered.
if args.batch and account and args.batch.number > (tonumber(redis.call('GET', KEYS[5])) or 0) then
  redis.call('SET', KEYS[5], base.int(args.batch.number), 'PX', base.millis(BATCH_MEMORY))
  add_usage(args.batch)
end

reply.account = account
return cmsgpack.pack(reply)
