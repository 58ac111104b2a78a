#!lua flags=no-writes
-- Reads one record, as it is stored.

return redis.call('GET', KEYS[1]) or cmsgpack.pack(nil)
