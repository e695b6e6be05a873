package fleet

import (
	"encoding/binary"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/readthrough/readthrough"
)

// A record is an entry as Redis holds it. The metadata and the value follow its header.
type record struct {
	readthrough.Entry // no lifetime is 0, and Age is as of at

	asOf   position // the entry is no older than this event
	at     int64    // on Redis's clock, in Unix microseconds
	absent bool
}

// recordHeader is stored big-endian. The scripts read Epoch and Seq.
type recordHeader struct {
	Checksum        uint64 // of the key's length, the key and the rest of the record
	Epoch, Seq, Tag uint64
	At              int64

	Age, TTL, StaleWhileRevalidate, StaleIfError time.Duration

	MetadataBytes uint16
	Absent        bool
}

const checksumBytes = 8

func (r record) encode(key []byte) []byte {
	h := recordHeader{
		Epoch: r.asOf.epoch, Seq: r.asOf.seq, Tag: r.asOf.tag, At: r.at,
		Age: r.Age, TTL: r.TTL, StaleWhileRevalidate: r.StaleWhileRevalidate, StaleIfError: r.StaleIfError,
		MetadataBytes: uint16(len(r.Metadata)), Absent: r.absent,
	}
	b := make([]byte, 0, binary.Size(h)+len(r.Metadata)+len(r.Value))
	b, _ = binary.Append(b, binary.BigEndian, h) // fails only for a type of no fixed size
	b = append(b, r.Metadata...)
	b = append(b, r.Value...)
	binary.BigEndian.PutUint64(b, recordChecksum(key, b))
	return b
}

// decodeRecord reports false for a damaged record, or another key's. The result points into b.
func decodeRecord(key, b []byte) (record, bool) {
	var h recordHeader
	n, err := binary.Decode(b, binary.BigEndian, &h)
	end := n + int(h.MetadataBytes)
	if err != nil || h.Checksum != recordChecksum(key, b) || end > len(b) {
		return record{}, false
	}
	r := record{
		Entry:  readthrough.Entry{Age: h.Age, TTL: h.TTL, StaleWhileRevalidate: h.StaleWhileRevalidate, StaleIfError: h.StaleIfError},
		asOf:   position{epoch: h.Epoch, seq: h.Seq, tag: h.Tag},
		at:     h.At,
		absent: h.Absent,
	}
	if end > n {
		r.Metadata = b[n:end:end]
	}
	if !r.absent {
		r.Value = b[end:]
	}
	return r, true
}

func recordChecksum(key, b []byte) uint64 {
	d := xxhash.New()
	for _, part := range [][]byte{binary.BigEndian.AppendUint16(nil, uint16(len(key))), key, b[checksumBytes:]} {
		_, _ = d.Write(part) // never fails
	}
	return d.Sum64()
}

// ageAt returns the entry's age at a time on Redis's clock.
func (r record) ageAt(micros int64) time.Duration {
	passed := max(time.UnixMicro(micros).Sub(time.UnixMicro(r.at)), 0)
	return r.Age + min(passed, readthrough.Forever-r.Age)
}

// A redisTime is one reading of Redis's clock. Ages are measured on it, so the nodes' clocks need not agree.
type redisTime struct {
	micros  int64
	arrived time.Time // when the reply did
}

func parseRedisTime(seconds, micros string) redisTime {
	return redisTime{micros: int64(parseUint(seconds, 10)*1e6 + parseUint(micros, 10)), arrived: time.Now()}
}

// earliestNow returns a time that Redis's clock has reached by now.
func (t redisTime) earliestNow() int64 { return t.micros + time.Since(t.arrived).Microseconds() }
