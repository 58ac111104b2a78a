#!lua
-- Counts a register that was refused before it reached its room. Replies with how often, in the last minute.

local attempts = require('attempts')

return cmsgpack.pack((attempts.count(false)))
