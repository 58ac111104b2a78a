#!lua flags=no-writes
-- One page of the change logs in KEYS: what was logged after the time `after`, and at least `delay` ago.

local base = require('base')
local args, now = base.args, base.now

local page = { subjects = {}, last = now - args.delay, has_more = false }
local from = '(' .. base.int(args.after)
for _, log in ipairs(KEYS) do
  local entries = redis.call('ZRANGE', log, from, base.int(page.last), 'BYSCORE', 'LIMIT', 0, args.limit)
  for _, entry in ipairs(entries) do table.insert(page.subjects, cmsgpack.unpack(entry)[1]) end
  if #entries == args.limit then
    page.last, page.has_more = tonumber(redis.call('ZSCORE', log, entries[#entries])), true
  end
end
return cmsgpack.pack(page)
