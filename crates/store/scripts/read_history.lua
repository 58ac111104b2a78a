#!lua flags=no-writes
-- An account's usage in the windows before its latest, in no order.

local base = require('base')

local fields, history = redis.call('HGETALL', KEYS[1]), {}
for i = 2, #fields, 2 do history[#history + 1] = base.unpacked(fields[i]) end
return cmsgpack.pack(history)
