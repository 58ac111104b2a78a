-- Refuses a Mac, and counts how often its secret and key were refused. A Mac makes a new room for every AUTH_FAILED.
-- Each account has its own list of attempts, latest first, so no other account can add to it or push one out.
-- The owner's has a fixed name, so that it is erased with the room.

local OF_OWNER = { key = KEYS[4], auth_failures = 1, memory = 7 * DAY }
local OF_OTHERS = { key = KEYS[5], auth_failures = 3, memory = MINUTE }
local MAX_ATTEMPTS = 16
-- The gateway's delay is at its longest from this many in a minute.
local MAX_TIMES = 9

local function refuse_mac(reason)
  local rule = room.owner == args.account and OF_OWNER or OF_OTHERS
  local attempt = { id = args.attempt, node = args.node, socket = args.socket, turn = args.turn, count = 0, times = {} }
  local attempts = { attempt }
  for _, earlier in ipairs(unpacked(redis.call('GET', rule.key)) or {}) do
    local is_remembered = now - earlier.times[1] < rule.memory
    if is_remembered and earlier.id == args.attempt then
      attempt, attempts[1] = earlier, earlier
    elseif is_remembered and #attempts < MAX_ATTEMPTS then
      attempts[#attempts + 1] = earlier
    end
  end

  -- If the reply to the first call was lost, its resend must still bring the AUTH_FAILED.
  local is_first_call = is_callers(attempt) and attempt.turn == args.turn
  if attempt.count == 0 or not is_first_call then
    local times = { now }
    for _, time in ipairs(attempt.times) do
      if now - time < MINUTE and #times < MAX_TIMES then times[#times + 1] = time end
    end
    attempt.count, attempt.times = attempt.count + 1, times
    redis.call('SET', rule.key, cmsgpack.pack(attempts), 'PX', millis(rule.memory))
  end
  reply.repeated = not is_first_call and attempt.count > rule.auth_failures
  reply.times_refused = #attempt.times
  return refuse('mac', reason)
end
