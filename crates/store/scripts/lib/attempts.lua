-- Counts how often a Mac's secret and key were refused. A Mac makes a new room for every AUTH_FAILED.
-- Each account has its own list of attempts, latest first, so no other account can add to it or push one out.
-- The owner's has a fixed name, so that it is erased with the room.

local base = require('base')
local args, now = base.args, base.now
local M = {}

local OF_OWNER = { key = KEYS[3], auth_failures = 1, memory = 7 * base.DAY }
local OF_OTHERS = { key = KEYS[4], auth_failures = 3, memory = base.MINUTE }
local MAX_ATTEMPTS = 16
-- The gateway's delay is at its longest from this many in a minute.
local MAX_TIMES = 9

-- The list, with the attempt `id` at its front.
local function load_attempts(rule, id)
  local list = { { id = id, count = 0, times = {} } }
  for _, earlier in ipairs(base.unpacked(redis.call('GET', rule.key)) or {}) do
    local is_remembered = now - earlier.times[1] < rule.memory
    if is_remembered and earlier.id == id then
      list[1] = earlier
    elseif is_remembered and #list < MAX_ATTEMPTS then
      list[#list + 1] = earlier
    end
  end
  return list
end

local function store_attempts(rule, list)
  redis.call('SET', rule.key, cmsgpack.pack(list), 'PX', base.millis(rule.memory))
end

function M.has_had_auth_failed(id)
  return load_attempts(OF_OWNER, id)[1].count > 0
end

-- From now on, the owner's attempt `id` gets no AUTH_FAILED.
function M.rule_out_auth_failed(id)
  local list = load_attempts(OF_OWNER, id)
  list[1].count, list[1].times[1] = math.max(list[1].count, 1), now
  store_attempts(OF_OWNER, list)
end

-- Returns how often the caller's attempt was refused in the last minute, and whether it has had all its AUTH_FAILED.
function M.count(is_owner)
  local rule = is_owner and OF_OWNER or OF_OTHERS
  local list = load_attempts(rule, args.attempt)
  local attempt = list[1]
  -- If the reply to the first call was lost, its resend must still bring the AUTH_FAILED.
  local is_resend = attempt.node == args.node and attempt.socket == args.socket and attempt.turn == args.sequence
  if attempt.count == 0 then attempt.node, attempt.socket, attempt.turn = args.node, args.socket, args.sequence end
  if not is_resend then
    local times = { now }
    for _, time in ipairs(attempt.times) do
      if now - time < base.MINUTE and #times < MAX_TIMES then times[#times + 1] = time end
    end
    attempt.count, attempt.times = attempt.count + 1, times
    store_attempts(rule, list)
  end
  return #attempt.times, not is_resend and attempt.count > rule.auth_failures
end

return M
