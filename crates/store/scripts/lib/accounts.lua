-- The account in KEYS[1], and its credentials in the hash KEYS[2], each under its digest.
-- A credential stays until it expires, revoked or not: so one that is missing under a live socket was lost.
-- Only a full account drops revoked ones sooner, and keeps the time of the latest as `dropped_revocation`.

local base = require('base')
local now = base.now
local M = {}

local KEY_LIFE = 30 * base.DAY
local REFRESH_LIFE = 180 * base.DAY
-- A key's expiry slides in steps of this size, so that most uses write nothing.
local KEY_SLIDE = base.HOUR
-- This long after its revocation, no socket holds a key any more.
local REVOCATION_DELAY = base.DAY

local account = base.unpacked(redis.call('GET', KEYS[1]))
-- Where the record does not say who chose the name, it may have come from a provider if the account has an identity.
if account and account.self_named == nil then account.self_named = account.identities ~= nil end

-- `new` takes the place of the record.
function M.store(new)
  account = new or account
  redis.call('SET', KEYS[1], cmsgpack.pack(account))
end

function M.credential(digest)
  return base.unpacked(redis.call('HGET', KEYS[2], digest))
end

function M.store_credential(digest, value)
  redis.call('HSET', KEYS[2], digest, cmsgpack.pack(value))
end

function M.add_credential(digest, kind, family, life)
  M.store_credential(digest, { kind = kind, line = family, created = now, expires = now + life })
end

function M.shows_revoked_family(found)
  return found.revoked and not found.crowded_out
end

function M.status_of(found, kind)
  if not account then return 'unknown' end
  if not found or found.kind ~= kind then return 'unknown' end
  if account.deleted then return 'deleted' end
  if found.revoked then return 'revoked' end
  return found.expires > now and 'valid' or 'expired'
end

-- Where the account lists this identity, if it does.
function M.place_of(identity)
  for place, linked in ipairs(account and account.identities or {}) do
    if linked.issuer == identity.issuer and linked.subject == identity.subject then return place end
  end
end

-- Counts as a use of the key, also in a suspended account, whose Mac must be able to come back.
function M.use_key(digest)
  local key = M.credential(digest)
  local status = M.status_of(key, 'key')
  if status == 'valid' and key.expires < now + KEY_LIFE - KEY_SLIDE then
    key.expires = now + KEY_LIFE
    M.store_credential(digest, key)
  end
  return status, key
end

M.KEY_LIFE, M.REFRESH_LIFE, M.REVOCATION_DELAY, M.account = KEY_LIFE, REFRESH_LIFE, REVOCATION_DELAY, account
return M
