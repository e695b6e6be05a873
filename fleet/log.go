package fleet

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"

	"github.com/redis/rueidis"

	"github.com/readthrough/readthrough/internal/keycheck"
)

const (
	publishBatch = 128 // events in one append
	readBatch    = 512 // events in one read
)

// A position names one event of the log. The zero position is before every log.
type position struct {
	epoch uint64 // rises whenever the log has to start again
	seq   uint64 // counts the epoch's events from 1; the stream's ID is epoch-seq
	tag   uint64 // random: it tells the event from another that got the same ID after a failover
}

func (p position) before(q position) bool {
	return p.epoch < q.epoch || (p.epoch == q.epoch && p.seq < q.seq)
}

// next returns the position after p, with no tag.
func (p position) next() position { return position{epoch: p.epoch, seq: p.seq + 1} }

// An op is the kind of a change, as the log spells it.
type op string

const (
	opDelete op = "delete"
	opSet    op = "set" // a delete, with notice that a record is on its way to Redis
	opPrefix op = "prefix"
	opEmpty  op = "empty"
)

// A change is what a write does to the other nodes.
type change struct {
	op  op
	key string // or prefix
}

// parseChange reads what it cannot understand as opEmpty, which covers whatever was meant.
func parseChange(name, key string) change {
	switch op(name) {
	case opDelete, opSet, opPrefix:
		if keycheck.Check([]byte(key)) == nil {
			return change{op: op(name), key: key}
		}
	}
	return change{op: opEmpty}
}

// An event is a change in its place in the log.
type event struct {
	position
	change
	prev uint64 // the tag of the event before
}

func (e event) follows(p position) bool {
	return e.epoch == p.epoch && e.seq == p.seq+1 && e.prev == p.tag
}

// requirePrimaryLua ends a script on a replica, and on a server that takes no writes. The XTRIM is a write that
// removes nothing. A replica can be set to take writes, so it asks for the role too, if it has the right to.
const requirePrimaryLua = `
call('XTRIM', KEYS[1], 'MAXLEN', '1000000000')
if string.find(try('INFO', 'replication') or '', '\nrole:slave', 1, true) then
	error('READONLY its role is not master', 0)
end
`

// logLua starts both scripts on the log. KEYS[1] is the log, ARGV[1] the caller's epoch, and ARGV[2] a new tag.
// It leaves the log's end in epoch, seq and tag. If the log is gone, or is older than one that the caller has
// seen, it starts a new epoch first.
const logLua = `
local log, known = KEYS[1], tonumber(ARGV[1])
local now = call('TIME')
local epoch, seq, tag

local function int(n) return string.format('%.0f', n) end

local function parse(entry)
	if not entry or #entry[1] > 30 then return end
	local e, s = string.match(entry[1], '(%d+)-(%d+)')
	local f = entry[2]
	if #e <= 15 and #s <= 15 and f[1] == 'tag' and #f[2] == 16 and not string.find(f[2], '[^0-9a-f]') then
		return tonumber(e), tonumber(s), f[2], f[4]
	end
end

local function restart()
	epoch, seq, tag = math.max(now[1] * 1000 + math.floor(now[2] / 1000), known + 1), 1, ARGV[2]
	call('UNLINK', log)
	call('XADD', log, int(epoch) .. '-1', 'tag', tag, 'prev', '', 'op', 'empty', 'key', '')
end

epoch, seq, tag = parse(call('XREVRANGE', log, '+', '-', 'COUNT', 1)[1])
if not epoch or epoch < known then restart() end
`

// publishLua appends events. ARGV[3] is the log's length; a tag, an op and a key follow for each event.
//
// Invalidations must go on when Redis is full. It refuses an XADD then, unless the script has written already,
// and it never refuses an XTRIM for lack of memory. So that comes first as well as last. The log's length bounds what this adds.
const publishLua = `
call('XTRIM', log, 'MAXLEN', ARGV[3])
for i = 4, #ARGV, 3 do
	seq = seq + 1
	call('XADD', log, int(epoch) .. '-' .. int(seq), 'tag', ARGV[i], 'prev', tag, 'op', ARGV[i+1], 'key', ARGV[i+2])
	tag = ARGV[i]
end
call('XTRIM', log, 'MAXLEN', ARGV[3])
return {int(epoch), int(seq), tag, now[1], now[2]}
`

// verifyLua says whether the log goes on from the caller's position: ARGV[3] is its seq and ARGV[4] its tag.
//
// If the log has lost that event, other nodes may never have seen it, and cannot tell. So the caller starts
// a new epoch, which makes them all drop what they hold. Those who find the same loss later see that epoch.
const verifyLua = `
local verdict = 'gap'
if epoch == known then
	local mine = tonumber(ARGV[3])
	local _, s, t, prev = parse(call('XRANGE', log, ARGV[1] .. '-' .. ARGV[3], '+', 'COUNT', 1)[1])
	if (s == mine and t == ARGV[4]) or (s == mine + 1 and prev == ARGV[4]) then
		verdict = 'continuous'
	elseif not s or s <= mine + 1 then
		restart()
	end
end
return {int(epoch), int(seq), tag, verdict}
`

func (c *Cache) logKey() string { return keyPrefix + c.cfg.Namespace + ":log" }

// appendLog publishes a write's events. It returns the last one's position, and the time on Redis's clock.
func (c *Cache) appendLog(ctx context.Context, epoch uint64, w *pendingWrite) (position, redisTime, error) {
	args := []string{decimal(epoch), formatTag(rand.Uint64()), strconv.Itoa(c.cfg.StreamLength)}
	for i, ch := range w.changes {
		args = append(args, formatTag(w.tag(i)), string(ch.op), ch.key)
	}
	reply, err := c.eval(ctx, c.scripts.publish, []string{c.logKey()}, args...)
	if err != nil {
		return position{}, redisTime{}, err
	}
	return parsePosition(reply[0], reply[1], reply[2]), parseRedisTime(reply[3], reply[4]), nil
}

// verifyLog returns the log's end on the primary, and whether the log has every event after p.
func (c *Cache) verifyLog(p position) (head position, continuous bool, err error) {
	reply, err := c.eval(c.ctx, c.scripts.verify, []string{c.logKey()},
		decimal(p.epoch), formatTag(rand.Uint64()), decimal(p.seq), formatTag(p.tag))
	if err != nil {
		return position{}, false, err
	}
	return parsePosition(reply[0], reply[1], reply[2]), reply[3] == "continuous", nil
}

// readLog returns the events after p. It waits up to one poll interval for the first.
func (c *Cache) readLog(p position) ([]event, error) {
	res, err := c.call(c.ctx, command{
		name:    "XREAD",
		timeout: 2 * c.cfg.pollInterval(),
		send: func(ctx context.Context, client rueidis.Client) rueidis.RedisResult {
			// The builder's own XREAD counts as read-only, and so might be retried, or sent to a replica.
			return client.Do(ctx, client.B().Arbitrary("XREAD").
				Args("COUNT", strconv.Itoa(readBatch), "BLOCK", decimal(c.cfg.pollInterval().Milliseconds()), "STREAMS").
				Keys(c.logKey()).Args(decimal(p.epoch)+"-"+decimal(p.seq)).Blocking())
		},
	})
	if err != nil {
		return nil, err
	}
	streams, err := res.AsXRead()
	if rueidis.IsRedisNil(err) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	entries := streams[c.logKey()]
	events := make([]event, len(entries))
	for i, entry := range entries {
		epoch, seq, _ := strings.Cut(entry.ID, "-")
		fields := entry.FieldValues
		events[i] = event{
			position: parsePosition(epoch, seq, fields["tag"]),
			change:   parseChange(fields["op"], fields["key"]),
			prev:     parseUint(fields["prev"], 16),
		}
	}
	return events, nil
}

func parsePosition(epoch, seq, tag string) position {
	return position{epoch: parseUint(epoch, 10), seq: parseUint(seq, 10), tag: parseUint(tag, 16)}
}

// parseUint has no error: a wrong number breaks the chain of tags, and that is noticed.
func parseUint(s string, base int) uint64 {
	n, _ := strconv.ParseUint(s, base, 64)
	return n
}

func formatTag(tag uint64) string { return fmt.Sprintf("%016x", tag) }

func decimal[T int64 | uint64](n T) string { return strconv.FormatInt(int64(n), 10) }
