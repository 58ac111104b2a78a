#!lua flags=allow-oom
-- Records that a token is spent, for as long as it could be presented. Replies false if another call spent it first.

local base = require('base')
local args = base.args

redis.call('SET', KEYS[1], cmsgpack.pack(args.call), 'NX', 'PX', base.millis(args.life))
return cmsgpack.pack(base.unpacked(redis.call('GET', KEYS[1])) == args.call)
