-- Replies with the format of the stored data, and gives a new store the caller's.

redis.call('SET', KEYS[1], int(args.format), 'NX')
return cmsgpack.pack(tonumber(redis.call('GET', KEYS[1])))
