#!lua flags=allow-oom
-- Renews a node's canary key (KEYS[1]) on one primary of a cluster, and says whether that primary has lost data since.

local base = require('base')
local args, now = base.args, base.now

local CANARY_LIFE = base.DAY
-- As for the lease.
local SHORTEST_WRITE_INTERVAL = base.SECOND / 2

local found = tonumber(redis.call('GET', KEYS[1]))
if args.may_only_look and found and found == args.confirmed and math.abs(now - found) < SHORTEST_WRITE_INTERVAL then
  return cmsgpack.pack({ at = found, now = now })
end

-- It must rise even when its hash slot has moved to a server whose clock is behind.
local reply = { at = math.max(now, (found or 0) + 1, (args.confirmed or 0) + 1), now = now }
redis.call('SET', KEYS[1], base.int(reply.at), 'PXAT', base.millis(reply.at + CANARY_LIFE))

local should_be_there = args.confirmed and now < args.confirmed + CANARY_LIFE - base.MINUTE
if should_be_there and (found or 0) < args.confirmed then
  reply.loss = found and 'rolled_back' or 'emptied'
end
return cmsgpack.pack(reply)
