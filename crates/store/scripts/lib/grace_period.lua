-- The grace period after data loss, in which an unknown key may be a good one that was lost.
-- The stored `doubt_until` is its end, and the loss `turned_back` is a rollback.

local GRACE_PERIOD_AFTER = { emptied = DAY, turned_back = 10 * MINUTE, made_good = 0 }

local function extend_grace_period(loss)
  -- It always rises, because that is how nodes learn of the loss.
  fleet.doubt_until = math.max(fleet.doubt_until + 1, now + GRACE_PERIOD_AFTER[loss])
  fleet.lost_at = now
end
