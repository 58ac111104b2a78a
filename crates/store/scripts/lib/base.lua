-- What every script has: its arguments, the store's clock, and records as MessagePack.

local args = cmsgpack.unpack(ARGV[1])

-- Every time and every duration is in microseconds.
local SECOND, MINUTE, HOUR, DAY = 1e6, 60e6, 3600e6, 86400e6
local clock = redis.call('TIME')
local now = clock[1] * SECOND + clock[2]

-- Lua would write a large number with an exponent, which Redis does not read as an integer.
local function int(number)
  return string.format('%d', number)
end

local function millis(micros)
  return int(micros / 1000)
end

local function unpacked(record)
  return record and cmsgpack.unpack(record) or nil
end
