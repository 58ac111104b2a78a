#!lua flags=allow-oom
-- Removes an identity's pointer, unless it points to another account by now.

local base = require('base')
local args = base.args

if base.unpacked(redis.call('GET', KEYS[1])) == args.account then redis.call('DEL', KEYS[1]) end
return cmsgpack.pack(nil)
