#!lua flags=no-writes
-- An account's rooms: all of them, or those that count toward its room quota.

local base, quota = require('base'), require('quota')
local args = base.args

local from = args.only_active and '(' .. base.int(quota.active_since) or '-inf'
return cmsgpack.pack(redis.call('ZRANGE', KEYS[1], from, '+inf', 'BYSCORE'))
