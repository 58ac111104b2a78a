#!lua flags=no-writes
-- Counts an account's rooms: those that count toward its room quota, and all of them.

local quota = require('quota')

return cmsgpack.pack({ quota.count_active(KEYS[1]), redis.call('ZCARD', KEYS[1]) })
