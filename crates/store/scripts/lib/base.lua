-- What every script has: its arguments, the store's clock, and records as MessagePack.

local M = {}

M.args = cmsgpack.unpack(ARGV[1])

-- Every time and every duration is in microseconds.
M.SECOND, M.MINUTE, M.HOUR, M.DAY = 1e6, 60e6, 3600e6, 86400e6
local clock = redis.call('TIME')
M.now = clock[1] * M.SECOND + clock[2]

-- Lua would write a large number with an exponent, which Redis does not read as an integer.
function M.int(number)
  return string.format('%d', number)
end

function M.millis(micros)
  return M.int(micros / 1000)
end

function M.unpacked(record)
  return record and cmsgpack.unpack(record) or nil
end

return M
