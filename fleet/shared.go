package fleet

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"math/rand/v2"
	"time"

	"github.com/redis/rueidis"

	"github.com/readthrough/readthrough"
)

// passFor is how long nodes load side by side after an answer that could not be shared.
// Otherwise they would take the lease in turn, and the last would wait for all the others.
const passFor = time.Second

// stampLua starts the scripts that judge by stamps. KEYS[1] is the record and KEYS[2] the lease.
// ARGV[1] and ARGV[2] are the epoch and seq of the oldest stamp that counts, and ARGV[3] is the caller's lease.
const stampLua = `
local function current(s)
	if not s or #s < 24 then return false end
	local epoch, seq = struct.unpack('>I8I8', s, 9)
	return epoch > tonumber(ARGV[1]) or (epoch == tonumber(ARGV[1]) and seq >= tonumber(ARGV[2]))
end
`

// acquireLua returns the record, or else tries for the lease, if the caller offers one. A lease is stamped too:
// nobody waits for a load that a write has overtaken. ARGV[4] is the lease's milliseconds, and ARGV[5] the
// checksum of a record that the caller has found bad.
const acquireLua = `
local now = redis.call('TIME')
local record = redis.call('GET', KEYS[1])
if current(record) then
	if string.sub(record, 1, 8) ~= ARGV[5] then return {'found', now[1], now[2], record} end
	redis.call('UNLINK', KEYS[1])
end
local outcome = 'missing'
if ARGV[3] ~= '' then
	local lease = redis.call('GET', KEYS[2])
	if lease == 'pass' then
		outcome = 'pass'
	elseif current(lease) then
		outcome = 'held'
	else
		redis.call('SET', KEYS[2], ARGV[3], 'PX', ARGV[4])
		outcome = 'granted'
	end
end
return {outcome, now[1], now[2], ''}
`

// finishLua ends a load or a Set. It stores the record ARGV[4], if any, until the time ARGV[5], unless a current
// one is there. It gives up the lease, and leaves a pass for ARGV[6] milliseconds if that is not 0.
const finishLua = `
if ARGV[4] ~= '' and not current(redis.call('GETRANGE', KEYS[1], 0, 23)) then
	redis.call('SET', KEYS[1], ARGV[4], 'PXAT', ARGV[5])
end
local lease = redis.call('GET', KEYS[2])
if not lease or lease == ARGV[3] or lease == 'pass' then
	if ARGV[6] ~= '0' then
		redis.call('SET', KEYS[2], 'pass', 'PX', ARGV[6])
	elseif lease then
		redis.call('DEL', KEYS[2])
	end
end
return 0
`

// renewLua extends the lease KEYS[2] by ARGV[2] milliseconds, if it is still ARGV[1].
const renewLua = `
if redis.call('GET', KEYS[2]) ~= ARGV[1] then return 0 end
return redis.call('PEXPIRE', KEYS[2], ARGV[2])
`

// sharedKeys returns the names of key's record and lease. The two share a cluster slot.
func (c *Cache) sharedKeys(key []byte) []string {
	sum := sha256.Sum256(key)
	name := keyPrefix + c.cfg.Namespace + ":{" + hex.EncodeToString(sum[:16]) + "}:"
	return []string{name + "value", name + "lease"}
}

// evalShared runs a script on a key's record and lease. If their server does not answer, all reads skip Redis
// until it does again. The follower cannot tell: in a cluster the log may be on another server.
func (c *Cache) evalShared(ctx context.Context, script *rueidis.Lua, keys []string, args ...string) rueidis.RedisResult {
	if c.tripped.Load() {
		return rueidis.NewErrorResult(errLinkDown)
	}
	res := c.eval(ctx, script, keys, args...)
	if err := res.NonRedisError(); err != nil && ctx.Err() == nil && !c.tripped.Swap(true) {
		c.log.Warn("fleet: Redis does not answer; loads are not shared", "error", err)
		c.spawn(func() {
			// No lease is empty, so this renews nothing.
			for c.eval(c.ctx, c.scripts.renew, keys, "", "0").NonRedisError() != nil {
				if !sleep(c.ctx, retryEvery) {
					return
				}
			}
			c.tripped.Store(false)
			c.log.Info("fleet: Redis answers again")
		})
	}
	return res
}

// A finish is the arguments of finishLua.
type finish struct {
	keys    []string
	oldest  position
	lease   string
	record  []byte
	expires int64 // Unix milliseconds: a command that Redis runs late does not prolong the record
	pass    time.Duration
}

func (c *Cache) finish(ctx context.Context, f finish) {
	// A failure is counted, and costs only a load.
	c.evalShared(ctx, c.scripts.finish, f.keys, decimal(f.oldest.epoch), decimal(f.oldest.seq), f.lease,
		rueidis.BinaryString(f.record), decimal(f.expires), decimal(f.pass.Milliseconds()))
}

// sharedFor returns how long Redis is to keep e. It keeps fresh entries only.
func (c *Cache) sharedFor(e readthrough.Entry) time.Duration {
	return min(e.TTL-e.Age, c.cfg.SharedTTL)
}

func (c *Cache) expiry(r record) int64 { return r.at/1000 + c.sharedFor(r.Entry).Milliseconds() }

// sharesSet reports whether a write has an entry that goes to Redis.
func (c *Cache) sharesSet(e *readthrough.Entry) bool {
	return e != nil && c.shareable(*e) && int64(len(e.Value)) <= c.MaxValueBytes() && !c.tripped.Load()
}

// shareSet stores the record of a Set, which bears its own event's stamp. It beats a load with the same.
func (c *Cache) shareSet(ctx context.Context, key []byte, r record) {
	next := position{epoch: r.stamp.epoch, seq: r.stamp.seq + 1}
	c.finish(ctx, finish{keys: c.sharedKeys(key), oldest: next, record: r.encode(key), expires: c.expiry(r)})
}

// resolve fills in e's lifetimes from this node's options, so that they are the same on every node.
func (c *Cache) resolve(e readthrough.Entry, absent bool) readthrough.Entry {
	ttl := cmp.Or(c.opts.TTL, readthrough.Forever)
	if absent {
		ttl, e.Value = c.opts.NotFoundTTL, nil
	}
	e.Age = max(e.Age, 0)
	e.TTL = cmp.Or(e.TTL, ttl, readthrough.None)
	e.StaleWhileRevalidate = cmp.Or(e.StaleWhileRevalidate, c.opts.StaleWhileRevalidate, readthrough.None)
	e.StaleIfError = cmp.Or(e.StaleIfError, c.opts.StaleIfError, readthrough.None)
	if e.TTL > 0 && e.TTL != readthrough.Forever {
		e.TTL = max(e.TTL-time.Duration(float64(e.TTL)*c.opts.TTLJitter*rand.Float64()), 1)
	}
	return e
}

// shareable reports whether a resolved entry may go to Redis.
func (c *Cache) shareable(e readthrough.Entry) bool {
	return e.Age < e.TTL && int64(len(e.Value)) <= c.cfg.MaxSharedBytes && len(e.Metadata) <= readthrough.MaxMetadataBytes
}
