#!lua
-- Notes a phone that was refused before it reached its room. An id that is not pinned gets no record.
-- KEYS: room, warnings.

local base, warnings = require('base'), require('warnings')
local args = base.args

local state = base.unpacked(redis.call('GET', KEYS[1]))
if state and state.room then warnings.warn(KEYS[2], args.reason) end
return cmsgpack.pack(nil)
