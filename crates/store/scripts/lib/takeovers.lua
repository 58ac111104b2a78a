-- Notices connections of one Mac that take the seat from each other without end. Each returns after half a second.

local SHORTEST_GAP, LONGEST_GAP = 0.3 * SECOND, 3 * SECOND
local TAKEOVERS_BEFORE_PARKING = 3
-- Three or more connections can leave shorter gaps than two.
local LONGEST_RUN = 10 * SECOND

-- The run of takeovers that the caller would continue, if it sat down now. `count` is of those that came in step.
local function next_takeover(seat)
  if not occupied(seat) or seat.silent then return nil end
  local run, gap = seat.takeovers, now - seat.since
  if not run or gap > LONGEST_GAP then return { began = now, count = 1 } end
  return { began = run.began, count = gap >= SHORTEST_GAP and run.count + 1 or 1 }
end

local function is_endless(run)
  return run ~= nil and (run.count > TAKEOVERS_BEFORE_PARKING or now - run.began > LONGEST_RUN)
end
