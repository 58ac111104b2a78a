#!lua flags=allow-oom
-- Blocks a phone and takes its seat away, or unblocks it. With `seen`, it need not be on the room's list any more.
-- A block that is put back has the time `since` when it should have held.

local base, current, phones = require('base'), require('current'), require('phones')
local args = base.args

local MAX_BLOCKS = 64

local room = current.state.room
if not room then return current.finish('room_not_found') end

local phone, blocks = current.phone(room, args.fingerprint)
if not phone and not args.seen then
  return current.finish('unknown_phone')
elseif args.blocked == (phone and phone.blocked or false) then
  return current.finish('done')
elseif args.blocked and blocks >= MAX_BLOCKS then
  return current.finish('too_many_blocks')
end

local unlisted = { fingerprint = args.fingerprint, first_seen = args.seen, last_seen = args.seen, blocked = true }
phone = phone or phones.add(room, unlisted)
phone.block_changed = math.max(args.since or current.version, (phone.block_changed or 0) + 1)
phone.blocked, current.changed = args.blocked or nil, true
if phone.blocked then phones.drop_strangers(room, phone.block_changed) end
phones.unseat_if_blocked(room)
return current.finish('done')
