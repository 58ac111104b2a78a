-- Adds credentials to an account and revokes them, within the bounds on their number.
-- A credential's `line` is its token family. A revoked credential stays as a tombstone.

local base, accounts = require('base'), require('accounts')
local args, now, account = base.args, base.now, accounts.account
local M = {}

local MAX_CREDENTIALS = 1024
-- Of each kind, in one token family.
local MAX_LIVE = 16

local loaded

-- Read once for each call. It lacks what the call itself has added.
function M.credentials()
  if not loaded then
    local fields = redis.call('HGETALL', KEYS[2])
    loaded = {}
    for i = 1, #fields, 2 do loaded[fields[i]] = base.unpacked(fields[i + 1]) end
  end
  return loaded
end

local function remove_credential(digest)
  redis.call('HDEL', KEYS[2], digest)
  loaded[digest] = nil
end

-- The digests of each family's newest expired key, while one of its refresh tokens lives: its Mac logs out with it.
function M.logout_keys(all)
  local can_refresh, newest, kept = {}, {}, {}
  for digest, found in pairs(all) do
    if not found.revoked and found.kind == 'refresh' and found.expires > now then
      can_refresh[found.line] = true
    elseif not found.revoked and found.kind == 'key' and found.expires <= now then
      local rival = newest[found.line]
      local lead = rival and found.created - all[rival].created or 1
      if lead > 0 or (lead == 0 and digest > rival) then newest[found.line] = digest end
    end
  end
  for family, digest in pairs(newest) do kept[digest] = can_refresh[family] end
  return kept
end

-- A key that a socket may still hold goes last, because dropping it keeps nodes from putting back any lost key.
local function first_to_drop(all)
  local first, first_rank
  for digest, found in pairs(all) do
    local rank = found.revoked and found.revoked + (found.kind == 'key' and accounts.REVOCATION_DELAY or 0)
    if rank and (not first or rank < first_rank or (rank == first_rank and digest < first)) then
      first, first_rank = digest, rank
    end
  end
  return first
end

-- A family that goes passes its Macs on to its own parent, so that revoking that one still finds them.
-- `parents` has the parent of each family that lost a credential. Returns the credentials that it changed.
function M.pass_on_macs(staying, parents)
  local changed = {}
  for _, found in pairs(staying) do
    if found.parent then parents[found.line] = nil end
  end
  for digest, found in pairs(staying) do
    -- An imported file could have a circle.
    for _ = 1, MAX_CREDENTIALS do
      if not parents[found.parent] then break end
      found.parent, changed[digest] = parents[found.parent], found
    end
  end
  return changed
end

-- Removes what has expired and, if that is not enough, tombstones. Returns whether `wanted` more credentials fit.
function M.make_space(wanted)
  local all, tombstones, parents = M.credentials(), 0, {}
  local kept = M.logout_keys(all)
  local function drop(digest)
    parents[all[digest].line] = parents[all[digest].line] or all[digest].parent
    remove_credential(digest)
  end
  for digest, found in pairs(all) do
    if found.expires <= now and not kept[digest] then
      drop(digest)
    elseif found.revoked then
      tombstones = tombstones + 1
    end
  end
  local lacking = redis.call('HLEN', KEYS[2]) + wanted - MAX_CREDENTIALS
  local fits = lacking <= tombstones
  for _ = 1, fits and lacking or 0 do
    local digest = first_to_drop(all)
    account.dropped_revocation = math.max(account.dropped_revocation or 0, all[digest].revoked)
    drop(digest)
  end
  if fits and lacking > 0 then accounts.store() end
  local moved = next(parents) and M.pass_on_macs(all, parents) or {}
  for digest, found in pairs(moved) do accounts.store_credential(digest, found) end
  return fits
end

local function last_use(found)
  return found.kind == 'key' and found.expires - accounts.KEY_LIFE or found.used or found.created
end

-- In a full token family, the least recently used credential of that kind is evicted.
-- `origin` has what a family's credentials share: its `parent`, its `label`, and the `root` of a chain of parents.
function M.add_to_family(digest, kind, family, life, origin)
  local live, oldest, oldest_digest = 0, nil, nil
  for other_digest, other in pairs(M.credentials()) do
    if other.line == family and other.kind == kind and not other.revoked and other.expires > now then
      live = live + 1
      if not oldest or last_use(other) < last_use(oldest) then oldest, oldest_digest = other, other_digest end
    end
  end
  if live >= MAX_LIVE and kind == 'key' then
    oldest.revoked, oldest.crowded_out = now, true
    accounts.store_credential(oldest_digest, oldest)
  elseif live >= MAX_LIVE then
    remove_credential(oldest_digest)
  end
  accounts.store_credential(digest, {
    kind = kind, line = family, parent = origin.parent, root = origin.root, label = origin.label,
    created = now, expires = now + life,
  })
end

function M.add_pair(family, origin)
  M.add_to_family(args.key, 'key', family, accounts.KEY_LIFE, origin)
  M.add_to_family(args.refresh_token, 'refresh', family, accounts.REFRESH_LIFE, origin)
end

-- Labels one token family, or all. Returns whether there is any.
function M.set_label(family, label)
  local is_known = false
  for digest, found in pairs(M.credentials()) do
    if found.kind ~= 'code' and (not family or found.line == family) then
      is_known = true
      if found.label ~= label then
        found.label = label
        accounts.store_credential(digest, found)
      end
    end
  end
  return is_known
end

-- These families, those that signed in with them, and those that signed in with those in turn. As a set.
function M.with_macs(families)
  local children, chosen, waiting = {}, {}, { unpack(families) }
  for _, found in pairs(M.credentials()) do
    if found.parent then
      children[found.parent] = children[found.parent] or {}
      children[found.parent][found.line] = true
    end
  end
  while waiting[1] do
    local family = table.remove(waiting)
    if not chosen[family] then
      chosen[family] = true
      for child in pairs(children[family] or {}) do waiting[#waiting + 1] = child end
    end
  end
  return chosen
end

-- Revokes a set of families, or all. Gives the reply to a revocation.
function M.revoke(chosen)
  local was_live, reply = {}, { status = 'valid', account = account, revoked = {}, ended = {} }
  for digest, found in pairs(M.credentials()) do
    if not chosen or chosen[found.line] then
      -- An identity's codes are no family to revoke for good: its next sign-in has the same id.
      if found.kind ~= 'code' then
        was_live[found.line] = was_live[found.line] or (not found.revoked and found.expires > now)
      end
      if not accounts.shows_revoked_family(found) then
        found.revoked, found.crowded_out = now, nil
        accounts.store_credential(digest, found)
      end
    end
  end
  for family in pairs(was_live) do reply.revoked[#reply.revoked + 1] = family end
  table.sort(reply.revoked)
  for _, family in ipairs(reply.revoked) do
    if was_live[family] then reply.ended[#reply.ended + 1] = family end
  end
  return reply
end

function M.decline(status)
  return cmsgpack.pack({ status = status })
end

function M.decline_as_full()
  return cmsgpack.pack({ status = 'valid', full = true })
end

function M.accept(family)
  return cmsgpack.pack({ status = 'valid', account = account, family = family })
end

return M
