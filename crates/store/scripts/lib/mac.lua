-- What registering and rotating share.

local REFUSALS_BEFORE_QUIET = 3
local STAY_AWAY = MINUTE

-- A Mac makes a new room for every AUTH_FAILED, so one wrong secret and key (KEYS[3]) gets only a few.
local function refuse_mac(reason)
  local count = redis.call('INCR', KEYS[3])
  redis.call('PEXPIRE', KEYS[3], millis(STAY_AWAY))
  reply.repeated = count > REFUSALS_BEFORE_QUIET
  return refuse('mac', reason)
end
