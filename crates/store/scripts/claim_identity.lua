#!lua flags=allow-oom
-- Points an identity to an account, unless it points to another than the one that the caller has found `stale`.
-- Replies with the account that it points to. Of racing first sign-ins, all get the same.

local base = require('base')
local args = base.args

local holder = base.unpacked(redis.call('GET', KEYS[1]))
if not holder or holder == args.stale then
  holder = args.account
  redis.call('SET', KEYS[1], cmsgpack.pack(holder))
end
return cmsgpack.pack(holder)
