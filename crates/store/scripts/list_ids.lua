#!lua flags=no-writes
-- One page of the ids that follow `prefix` in an index. Every character of an id sorts before the tilde.

local base = require('base')
local args = base.args

local from, to = '(' .. args.prefix .. (args.after or ''), '(' .. args.prefix .. '~'
local ids = redis.call('ZRANGE', KEYS[1], from, to, 'BYLEX', 'LIMIT', 0, args.limit)
for place, member in ipairs(ids) do ids[place] = string.sub(member, #args.prefix + 1) end
return cmsgpack.pack(ids)
