#!lua flags=allow-oom
-- Renews a node's lease, expires those that ran out, and detects data loss.

local base, membership = require('base'), require('membership')
local args, now = base.args, base.now

local LEASE = 8 * base.SECOND
-- Any bad credential asks for a renewal, so one that comes this soon after the last only looks for lost data.
local SHORTEST_WRITE_INTERVAL = base.SECOND / 2

local leases = membership.read()
if not leases then
  leases = { born = now, doubt_until = 0, nodes = {} }
  redis.call('SET', KEYS[2], base.int(args.format), 'NX')
end

-- A Redis without an append-only file starts from its last snapshot. Nodes that run meanwhile see what that lacks.
-- If none does, only those that it still lists show that it was taken before they stopped.
if not args.alone and not args.steady then
  -- INFO may be forbidden.
  local has_info, info = pcall(redis.call, 'INFO', 'server', 'persistence')
  local run_id = has_info and string.match(info, 'run_id:(%x+)')
  if run_id and leases.run_id ~= run_id then
    local is_unwatched_snapshot = leases.run_id and not args.confirmed and string.find(info, 'aof_enabled:0')
    for _, node in ipairs(is_unwatched_snapshot and leases.nodes or {}) do
      if not node.dead then membership.note_loss(leases) end
    end
    leases.run_id = run_id
  end
end
if args.may_lack_rotation then leases.lost_at = now end

local mine
for _, node in ipairs(leases.nodes) do
  if node.id == args.report.id then mine = node end
end
local has_last_renewal = mine ~= nil and mine.renewed >= (args.confirmed or 0)
-- Nobody watches the lease of a node that is alone, and each write would wear its disk.
local only_looks = args.may_only_look and has_last_renewal
  and (args.alone or math.abs(now - mine.renewed) < SHORTEST_WRITE_INTERVAL)

local reply = { now = now, dead = false, lost = false }
if args.confirmed and not has_last_renewal then
  local was_emptied = leases.born > args.confirmed
  -- The time of the last removal stands for all dead nodes, so that they cost a renewal nothing.
  -- Only a node that is stopping can be removed before its lease has run out.
  local may_be_removed = (leases.removed_at or 0) >= args.confirmed + (args.report.draining and 0 or LEASE)
  if not mine and not was_emptied and may_be_removed then
    reply.dead = not args.revive
  else
    reply.lost = true
    -- The store has an import that came after the renewal which it lacks, so that import came after the loss too.
    local is_made_good = (leases.imported or 0) > args.confirmed
    membership.extend_grace_period(leases, is_made_good and 'made_good' or was_emptied and 'emptied' or 'rolled_back')
  end
end

-- Only a caller that has had the store for a while may expire leases: an outage must not count against one.
-- Nor must an outage that this very call has waited out, nor renewals that the store has lost.
local may_expire = args.steady and has_last_renewal and now - (args.confirmed or 0) < args.longest_gap
  and not only_looks

reply.nodes = {}
for _, node in ipairs(leases.nodes) do
  if args.alone or node.dead or now - node.renewed > (may_expire and LEASE or base.DAY) then
    leases.removed_at = now
  elseif node ~= mine then
    table.insert(reply.nodes, node)
  end
end

args.report.renewed = only_looks and mine.renewed or reply.dead and args.confirmed or now
if args.retire then
  leases.removed_at = now
elseif not reply.dead then
  table.insert(reply.nodes, args.report)
end
leases.nodes = reply.nodes
if not only_looks then membership.store(leases) end

reply.renewed, reply.grace_until, reply.lost_at = args.report.renewed, leases.doubt_until, leases.lost_at
reply.reread_requested, reply.is_sweep_due = leases.reread_requested, membership.is_sweep_due(leases)
return cmsgpack.pack(reply)
