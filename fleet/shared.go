package fleet

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"time"

	"github.com/redis/rueidis"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/lifetime"
)

// passFor is how long a pass lasts. A pass takes the place of the lease after an answer that could not be shared,
// and lets the nodes load side by side. Otherwise they would take the lease in turn, and the last would wait for all the others.
const passFor = time.Second

// unlimitedFor is how long a node trusts the answer that records cannot take the log's room.
// To ask with every record would add half to what a load costs Redis.
const unlimitedFor = time.Second

// currentLua starts the scripts on a record and its lease, which are KEYS[1] and KEYS[2]. Each of the two holds a position
// from its ninth byte on. It is current unless that is before the epoch ARGV[1] and the seq ARGV[2]. ARGV[3] is the caller's lease.
const currentLua = `
local function current(s)
	if not s or #s < 24 then return false end
	local epoch, seq = struct.unpack('>I8I8', s, 9)
	return epoch > tonumber(ARGV[1]) or (epoch == tonumber(ARGV[1]) and seq >= tonumber(ARGV[2]))
end
`

// acquireLua returns the record, or else tries for the lease, if the caller offers one. Nobody waits for a lease that is not
// current, as a write has overtaken that load. ARGV[4] is the lease's milliseconds, and ARGV[5] the checksum of a record
// that the caller has found bad.
const acquireLua = `
local now = call('TIME')
local record = call('GET', KEYS[1])
if current(record) then
	if string.sub(record, 1, 8) ~= ARGV[5] then return {'found', now[1], now[2], record} end
	call('UNLINK', KEYS[1])
end
local outcome = 'missing'
if ARGV[3] ~= '' then
	local lease = call('GET', KEYS[2])
	if lease == 'pass' then
		outcome = 'pass'
	elseif current(lease) then
		outcome = 'held'
	else
		call('SET', KEYS[2], ARGV[3], 'PX', ARGV[4])
		outcome = 'granted'
	end
end
return {outcome, now[1], now[2], ''}
`

// roomLua tells whether a record leaves the log the room that it needs: the bytes wanted and a tenth of maxmemory,
// but at most half of maxmemory. The record is in Redis's memory already, as an argument, and storing it makes one more copy.
//
// The answer is 'enough', 'full' or 'unlimited'. The last is for a Redis with no maxmemory, or with a volatile policy,
// under which it evicts records and never the log. If wanted is 0 or INFO is refused, the answer is 'unknown'.
const roomLua = `
local function room(size, wanted)
	if wanted == 0 then return 'unknown' end
	local info, err = try('INFO', 'memory')
	if err then return 'unknown', err end
	local function field(name)
		local _, last = string.find(info, '\n' .. name .. ':', 1, true)
		return last and string.match(info, '^[^\r]*', last + 1) or ''
	end
	local limit = tonumber(field('maxmemory')) or 0
	if limit == 0 or string.find(field('maxmemory_policy'), '^volatile') then return 'unlimited' end
	local used = (tonumber(field('used_memory')) or 0) - (tonumber(field('mem_not_counted_for_evict')) or 0)
	return used + size + math.min(wanted + limit / 10, limit / 2) <= limit and 'enough' or 'full'
end
`

// finishLua ends a load or a Set. It stores the record ARGV[4], if there is one, until the time ARGV[5], unless a current
// one is there or it would not leave the room ARGV[7]. Whatever becomes of the record, it gives up the lease.
// If ARGV[6] is not 0 and there is no record for those who wait, it leaves a pass for that many milliseconds.
//
// It returns the outcome, any error that it has passed over, and the room that it found.
// The lease is deleted before the pass is set, because Redis lets a script that has written go on when its memory is full.
const finishLua = `
local roomFound = 'unknown'

local function store()
	if ARGV[4] == '' then return 'none' end
	local old, err = try('GETRANGE', KEYS[1], 0, 23)
	if err then return 'none', err end
	if current(old) then return 'stored' end
	local infoErr
	roomFound, infoErr = room(#ARGV[4], tonumber(ARGV[7]))
	if roomFound == 'full' then return 'full' end
	local _, setErr = try('SET', KEYS[1], ARGV[4], 'PXAT', ARGV[5])
	if not setErr then return 'stored', infoErr end
	return string.find(setErr, 'OOM') and 'full' or 'none', setErr
end

local outcome, err = store()
local lease = call('GET', KEYS[2])
if not lease or lease == ARGV[3] or lease == 'pass' then
	if lease then call('DEL', KEYS[2]) end
	if outcome ~= 'stored' and ARGV[6] ~= '0' then try('SET', KEYS[2], 'pass', 'PX', ARGV[6]) end
end
return {outcome, err or '', roomFound}
`

// renewLua extends the lease KEYS[2] by ARGV[2] milliseconds, if it is still ARGV[1].
const renewLua = `
if call('GET', KEYS[2]) == ARGV[1] then call('PEXPIRE', KEYS[2], ARGV[2]) end
return {}
`

// sharedKeys returns the names of key's record and lease. The two share a cluster slot.
func (c *Cache) sharedKeys(key []byte) []string {
	sum := sha256.Sum256(key)
	name := keyPrefix + c.cfg.Namespace + ":{" + hex.EncodeToString(sum[:16]) + "}:"
	return []string{name + "value", name + "lease"}
}

// evalShared runs a script on a key's record and lease. If their server does not answer, all reads skip Redis
// until it does again. The follower cannot tell: in a cluster the log may be on another server.
func (c *Cache) evalShared(ctx context.Context, s script, keys []string, args ...string) ([]string, error) {
	if c.sharingPaused.Load() {
		return nil, errLinkDown
	}
	reply, err := c.eval(ctx, s, keys, args...)
	if isSilence(err) && ctx.Err() == nil {
		c.pauseSharing(keys, err)
	}
	return reply, err
}

// isSilence reports whether a call has failed with no answer from Redis.
func isSilence(err error) bool { return err != nil && !isRefusal(err) }

// pauseSharing keeps reads away from Redis until the server of keys answers.
func (c *Cache) pauseSharing(keys []string, cause error) {
	if !c.sharingPaused.CompareAndSwap(false, true) {
		return
	}
	c.log.Warn("fleet: Redis does not answer; loads are not shared", "error", cause)
	c.spawn(func() {
		for {
			_, err := c.eval(c.ctx, c.scripts.renew, keys, "", "0") // no lease is empty, so this renews nothing
			if !isSilence(err) {
				break
			}
			if !sleep(c.ctx, retryEvery) {
				return
			}
		}
		c.sharingPaused.Store(false)
		c.log.Info("fleet: Redis answers again")
	})
}

// finishArgs are the arguments of finishLua.
type finishArgs struct {
	keys    []string
	oldest  position // a record in Redis from here on stays
	lease   string   // empty if the caller has none
	record  []byte   // nil if there is nothing to share
	expires int64    // Unix milliseconds: a command that Redis runs late does not prolong the record
	pass    time.Duration
}

// finish stores a record if it can, and gives up the lease. A failure is counted and logged, and costs only a load.
func (c *Cache) finish(ctx context.Context, args finishArgs) {
	err := c.tryFinish(ctx, args)
	if err != nil && args.lease != "" {
		c.releaseLater(args)
	}
}

func (c *Cache) tryFinish(ctx context.Context, args finishArgs) error {
	reply, err := c.evalShared(ctx, c.scripts.finish, args.keys,
		decimal(args.oldest.epoch), decimal(args.oldest.seq), args.lease,
		rueidis.BinaryString(args.record), decimal(args.expires), decimal(args.pass.Milliseconds()), decimal(c.roomToKeep()))
	if err != nil {
		return err
	}
	outcome, passedOver, room := reply[0], reply[1], reply[2]
	if room == "unlimited" {
		c.mu.Lock()
		c.unlimitedAt = time.Now()
		c.mu.Unlock()
	}
	if passedOver != "" {
		c.noteError(scriptError(passedOver))
	}
	switch outcome {
	case "stored":
		c.redisFull.Store(false)
	case "full":
		c.redisFull.Store(true)
		c.count(&c.counters.RefusedRecords)
		if c.warnings.isNew("no room") {
			c.log.Warn("fleet: Redis is too near its maxmemory, so values are not shared and the rest is kept for invalidations. " +
				"Raise maxmemory, or set a volatile-* maxmemory-policy")
		}
	}
	return nil
}

// roomToKeep returns how many bytes the next record must leave free, or 0 if Redis need not check.
func (c *Cache) roomToKeep() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.unlimitedAt) < unlimitedFor {
		return 0
	}
	return c.cfg.roomForLog()
}

// releaseLater gives up a lease that a failed call may have left in Redis, so that the other nodes do not wait it out.
// The record may have been the cause, so it is left out. The tries end when the lease would have expired.
func (c *Cache) releaseLater(args finishArgs) {
	args.record = nil
	c.spawn(func() {
		ctx, cancel := context.WithTimeout(c.ctx, c.cfg.Lease)
		defer cancel()
		for {
			err := c.tryFinish(ctx, args)
			mayRecover := isSilence(err) || errors.Is(err, errReplica)
			if !mayRecover || !sleep(ctx, retryEvery) {
				return
			}
		}
	})
}

// sharedFor returns how long Redis is to keep e. It keeps fresh entries only.
func (c *Cache) sharedFor(e readthrough.Entry) time.Duration {
	return min(e.TTL-e.Age, c.cfg.SharedTTL)
}

// expiry returns when Redis is to drop r, in Unix milliseconds.
func (c *Cache) expiry(r record) int64 { return r.at/1000 + c.sharedFor(r.Entry).Milliseconds() }

// shareable reports whether an entry, whose lifetimes are filled in, may go to Redis.
func (c *Cache) shareable(e readthrough.Entry) bool {
	fits := int64(len(e.Value)) <= c.cfg.MaxSharedBytes && len(e.Metadata) <= readthrough.MaxMetadataBytes
	return fits && e.Age < e.TTL && !c.cfg.InvalidateOnly
}

// sharesSet reports whether a write has an entry that goes to Redis.
func (c *Cache) sharesSet(e *readthrough.Entry) bool {
	return e != nil && c.shareable(*e) && int64(len(e.Value)) <= c.MaxValueBytes() && !c.sharingPaused.Load()
}

// shareSet stores the record of a Set, which is as of its own event. It replaces the record of a load at the same position.
func (c *Cache) shareSet(ctx context.Context, key []byte, r record) {
	c.finish(ctx, finishArgs{keys: c.sharedKeys(key), oldest: r.asOf.next(), record: r.encode(key), expires: c.expiry(r)})
}

// resolveValue fills in the lifetimes of a value from this node's options, so that they are the same on every node.
func (c *Cache) resolveValue(e readthrough.Entry) readthrough.Entry {
	asked := lifetime.Durations{TTL: e.TTL, StaleWhileRevalidate: e.StaleWhileRevalidate, StaleIfError: e.StaleIfError}
	return withLifetimes(e, c.policy.ForValue(asked))
}

// resolveAbsence fills in the lifetimes of an absence from this node's options, so that they are the same on every node.
func (c *Cache) resolveAbsence(e readthrough.Entry) readthrough.Entry {
	e.Value = nil
	return withLifetimes(e, c.policy.ForAbsence(e.TTL))
}

func withLifetimes(e readthrough.Entry, d lifetime.Durations) readthrough.Entry {
	e.Age = max(e.Age, 0)
	e.TTL = d.TTL
	e.StaleWhileRevalidate = d.StaleWhileRevalidate
	e.StaleIfError = d.StaleIfError
	return e
}
