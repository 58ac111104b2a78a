-- Judges one credential without reading the account's others, so that a bad one costs little.

local found = credential(args.digest)
local status = status_of(found, args.kind)
local reply = { status = status, revoked_family = status == 'revoked' and shows_revoked_family(found) or false }
if status ~= 'unknown' then reply.line, reply.root = found.line, found.root or found.parent end
if status == 'valid' then reply.account = account end
return cmsgpack.pack(reply)
