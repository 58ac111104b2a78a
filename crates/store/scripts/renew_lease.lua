#!lua flags=allow-oom
-- Renews a node's lease, expires those that ran out, and detects data loss. An expired lease stays as a tombstone.

local base, membership = require('base'), require('membership')
local args, now = base.args, base.now

local LEASE = 8 * base.SECOND
local TOMBSTONE_LIFE = base.DAY
-- A retired node's only has to outlast the renewals that it had on their way.
local RETIRED_TOMBSTONE_LIFE = 2 * base.MINUTE
-- Any bad credential asks for a renewal, so one that comes this soon after the last only looks for lost data.
local SHORTEST_WRITE_INTERVAL = base.SECOND / 2

-- Every renewal rewrites every tombstone, so each keeps only what is read, and a retired node's goes early.
local function tombstone_of(node)
  if now - node.renewed >= (node.retired and RETIRED_TOMBSTONE_LIFE or TOMBSTONE_LIFE) then return nil end
  return { id = node.id, renewed = node.renewed, dead = true, retired = node.retired }
end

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
      if not node.dead then leases.lost_at = now end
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
local only_looks = args.may_only_look and has_last_renewal and not mine.dead
  and math.abs(now - mine.renewed) < SHORTEST_WRITE_INTERVAL

-- Only a caller that has had the store for a while may expire leases: an outage must not count against one.
-- Nor must an outage that this very call has waited out, nor renewals that the store has lost.
local may_expire = args.steady and has_last_renewal and now - (args.confirmed or 0) < args.longest_gap
  and not only_looks

local others = {}
for _, node in ipairs(leases.nodes) do
  if node ~= mine and not args.alone and now - node.renewed < TOMBSTONE_LIFE then
    node.dead = node.dead or (may_expire and now - node.renewed > LEASE)
    if node.dead then others[#others + 1] = tombstone_of(node) else others[#others + 1] = node end
  end
end

local reply = { now = now, dead = mine ~= nil and mine.dead and not args.revive, lost = false }
if args.confirmed and not has_last_renewal then
  local was_emptied = leases.born > args.confirmed
  if was_emptied or mine or now - args.confirmed < TOMBSTONE_LIFE then
    reply.lost = true
    -- The store has an import that came after the renewal which it lacks, so that import came after the loss too.
    local is_made_good = (leases.imported or 0) > args.confirmed
    membership.extend_grace_period(leases, is_made_good and 'made_good' or was_emptied and 'emptied' or 'rolled_back')
  else
    reply.dead = not args.revive
  end
end

args.report.renewed, args.report.dead = now, reply.dead or args.retire
-- A renewal that was on its way as the node retired must not undo that.
args.report.retired = args.retire or (reply.dead and mine ~= nil and mine.retired == true)
others[#others + 1] = only_looks and mine or args.report
leases.nodes, reply.renewed = others, others[#others].renewed
if not only_looks then membership.store(leases) end

reply.nodes, reply.grace_until, reply.reread_requested = {}, leases.doubt_until, leases.reread_requested
reply.lost_at = leases.lost_at
for _, node in ipairs(others) do
  if not node.dead then reply.nodes[#reply.nodes + 1] = node end
end
return cmsgpack.pack(reply)
