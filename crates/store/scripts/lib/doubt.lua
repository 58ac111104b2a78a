-- For this long after each kind of loss, an unknown key may be a good one that was lost.

local DOUBT_AFTER = { emptied = DAY, turned_back = 10 * MINUTE }

local function raise_doubt(fleet, loss)
  -- It always rises, because that is how nodes learn of the loss.
  fleet.doubt_until = math.max(fleet.doubt_until + 1, now + DOUBT_AFTER[loss])
end

