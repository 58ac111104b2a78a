-- Counts how often a Mac's secret and key were refused. A Mac makes a new room for every AUTH_FAILED.
-- Each account has its own list of attempts, latest first, so no other account can add to it or push one out.
-- The owner's has a fixed name, so that it is erased with the room.

local OF_OWNER = { key = KEYS[4], auth_failures = 1, memory = 7 * DAY }
local OF_OTHERS = { key = KEYS[5], auth_failures = 3, memory = MINUTE }
local MAX_ATTEMPTS = 16
-- The gateway's delay is at its longest from this many in a minute.
local MAX_TIMES = 9

-- The list, with the attempt `id` at its front.
local function load_attempts(rule, id)
  local attempts = { { id = id, count = 0, times = {} } }
  for _, earlier in ipairs(unpacked(redis.call('GET', rule.key)) or {}) do
    local is_remembered = now - earlier.times[1] < rule.memory
    if is_remembered and earlier.id == id then
      attempts[1] = earlier
    elseif is_remembered and #attempts < MAX_ATTEMPTS then
      attempts[#attempts + 1] = earlier
    end
  end
  return attempts
end

local function store_attempts(rule, attempts)
  redis.call('SET', rule.key, cmsgpack.pack(attempts), 'PX', millis(rule.memory))
end

local function has_had_auth_failed(id)
  return load_attempts(OF_OWNER, id)[1].count > 0
end

-- From now on, the owner's attempt `id` gets no AUTH_FAILED.
local function rule_out_auth_failed(id)
  local attempts = load_attempts(OF_OWNER, id)
  attempts[1].count, attempts[1].times[1] = math.max(attempts[1].count, 1), now
  store_attempts(OF_OWNER, attempts)
end

local function count_attempt(rule)
  local attempts = load_attempts(rule, args.attempt)
  local attempt = attempts[1]
  -- If the reply to the first call was lost, its resend must still bring the AUTH_FAILED.
  local is_resend = is_callers(attempt) and attempt.turn == args.turn
  if attempt.count == 0 then attempt.node, attempt.socket, attempt.turn = args.node, args.socket, args.turn end
  if not is_resend then
    local times = { now }
    for _, time in ipairs(attempt.times) do
      if now - time < MINUTE and #times < MAX_TIMES then times[#times + 1] = time end
    end
    attempt.count, attempt.times = attempt.count + 1, times
    store_attempts(rule, attempts)
  end
  return #attempt.times, not is_resend and attempt.count > rule.auth_failures
end

local function count_refusal()
  reply.times_refused, reply.repeated = count_attempt(room.owner == args.account and OF_OWNER or OF_OTHERS)
end
