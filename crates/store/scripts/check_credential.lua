#!lua flags=no-writes
-- Judges one credential without reading the account's others, so that a bad one costs little.

local base, accounts = require('base'), require('accounts')
local args, account = base.args, accounts.account

local found = accounts.credential(args.digest)
local status = accounts.status_of(found, args.kind)
local reply = { status = status }
reply.revoked_family = status == 'revoked' and accounts.shows_revoked_family(found) or false
if status ~= 'unknown' then reply.family, reply.root = found.line, found.root or found.parent end
if status == 'valid' then reply.account = account end
return cmsgpack.pack(reply)
