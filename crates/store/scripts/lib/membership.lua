-- The record of the nodes' leases, in KEYS[1].
-- Its `doubt_until` is the end of the grace period after data loss, in which an unknown key may be a good one.

local base = require('base')
local now = base.now
local M = {}

local GRACE_PERIOD_AFTER = { emptied = base.DAY, rolled_back = 10 * base.MINUTE, made_good = 0 }

function M.read()
  return base.unpacked(redis.call('GET', KEYS[1]))
end

function M.store(leases)
  redis.call('SET', KEYS[1], cmsgpack.pack(leases))
end

function M.note_loss(leases)
  leases.lost_at, leases.last_sweep = now, leases.last_sweep and 0
end

-- The last sweep lies in the future if the store's clock has been set back.
function M.is_sweep_due(leases)
  return math.abs(now - (leases.last_sweep or 0)) > base.DAY
end

function M.extend_grace_period(leases, loss)
  -- It always rises, because that is how nodes learn of the loss.
  leases.doubt_until = math.max(leases.doubt_until + 1, now + GRACE_PERIOD_AFTER[loss])
  M.note_loss(leases)
end

return M
