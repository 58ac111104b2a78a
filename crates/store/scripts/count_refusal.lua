-- Counts a register that was refused before it reached its room. Replies with how often, in the last minute.

return cmsgpack.pack((count_attempt(OF_OTHERS)))
