-- An account's rooms: all of them, or those that count toward its room quota.

local from = args.only_active and '(' .. int(active_since) or '-inf'
return cmsgpack.pack(redis.call('ZRANGE', KEYS[1], from, '+inf', 'BYSCORE'))
