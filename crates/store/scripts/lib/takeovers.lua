-- Notices connections of one Mac that take the seat from each other without end. Each returns after half a second.

local base = require('base')
local now = base.now
local M = {}

local SHORTEST_GAP, LONGEST_GAP = 0.3 * base.SECOND, 3 * base.SECOND
local TAKEOVERS_BEFORE_PARKING = 3
-- Three or more connections can leave shorter gaps than two.
local LONGEST_RUN = 10 * base.SECOND

-- The run of takeovers that the caller would continue, if it sat down now. `count` is of those that came in step.
function M.next_run(seat)
  if seat.silent then return nil end
  local run, gap = seat.takeovers, now - seat.since
  if not run or gap > LONGEST_GAP then return { began = now, count = 1 } end
  return { began = run.began, count = gap >= SHORTEST_GAP and run.count + 1 or 1 }
end

function M.is_endless(run)
  return run ~= nil and (run.count > TAKEOVERS_BEFORE_PARKING or now - run.began > LONGEST_RUN)
end

return M
