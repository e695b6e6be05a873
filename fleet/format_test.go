package fleet

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/redistest"
)

// The files in testdata/v1 never change: a new format gets a new directory, and a new number.
var (
	v1State = state{
		namespace: "test",
		position:  position{1700000000000, 1, 0xa1},
		trustedAt: time.UnixMicro(1700000001000000),
		backlog:   []change{{opDelete, "owed"}, {opPrefix, "owed/"}},
	}
	v1Record = record{
		asOf: position{1700000000000, 4, 0xa4},
		at:   1700000002000000,
		Entry: readthrough.Entry{
			Value: []byte("hello"), Metadata: []byte("etag"), Age: time.Second,
			TTL: 200 * 365 * 24 * time.Hour, StaleWhileRevalidate: readthrough.None, StaleIfError: time.Hour,
		},
	}
)

func fixture(t testing.TB, name string) []byte {
	t.Helper()
	b, err := os.ReadFile(filepath.Join("testdata", "v1", name))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestVersion1IsWrittenAndReadAsItWas(t *testing.T) {
	file := fixture(t, stateName)
	if s, err := decodeState(file); err != nil || !reflect.DeepEqual(s, v1State) || !bytes.Equal(v1State.encode(), file) {
		t.Errorf("the position file reads as %+v, %v, and is written as %q", s, err, v1State.encode())
	}
	value, key := fixture(t, "record"), []byte("greeting")
	if r, ok := decodeRecord(key, value); !ok || !reflect.DeepEqual(r, v1Record) || !bytes.Equal(v1Record.encode(key), value) {
		t.Errorf("the record reads as %+v, and is written as %q", r, v1Record.encode(key))
	}
}

func TestANodeJoinsAFleetOfVersion1(t *testing.T) {
	t.Parallel()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	redis, dir, ctx := redistest.Start(t), t.TempDir(), t.Context()
	var log [][]string
	must(json.Unmarshal(fixture(t, "log.json"), &log))
	for _, entry := range log {
		redis.Do(t, append([]string{"XADD", "rt1:test:log"}, entry...)...)
	}
	redis.Do(t, "SET", "rt1:test:{18f6b0200b6fd32ce4e85b6c841f7224}:value", string(fixture(t, "record")))

	local, err := readthrough.Open(dir, nil, nil)
	must(err)
	for _, key := range []string{"kept", "gone", "old/1", "greeting", "owed", "owed/1"} {
		must(local.Set(ctx, []byte(key), []byte("local")))
	}
	must(errors.Join(local.Close(), os.WriteFile(filepath.Join(dir, stateName), fixture(t, stateName), 0o600)))

	c, err := Open(dir, nil, nil, Config{Namespace: "test", Connect: redis.Connect, Timeout: time.Minute})
	must(err)
	defer c.Close()
	if n := c.Stats().NumItems; n != 1 || !c.Contains([]byte("kept")) {
		t.Errorf("%d entries are left, want only one", n)
	}
	must(c.Set(ctx, []byte("new"), []byte("v")))
	if value, err := c.Get(ctx, []byte("greeting")); string(value) != "hello" {
		t.Errorf("got %q, %v", value, err)
	}

	entries, err := redis.Do(t, "XRANGE", "rt1:test:log", "1700000000000-6", "+").AsXRangeSlices()
	if err != nil || len(entries) != 2 {
		t.Fatalf("the backlog and the Set should end the log: %v, %v", entries, err)
	}
	got := []string{entries[1].ID}
	for _, f := range entries[1].FieldValues {
		got = append(got, f.Field, f.Value)
	}
	if want := []string{"1700000000000-7", "tag", got[2], "prev", entries[0].FieldValues[0].Value, "op", "set", "key", "new"}; !slices.Equal(got, want) {
		t.Errorf("the event is %q, want %q", got, want)
	}
}

func TestEveryCutAndEveryFlippedBitIsNoticed(t *testing.T) {
	for name, accepts := range map[string]func([]byte) bool{
		stateName: func(b []byte) bool { _, err := decodeState(b); return !errors.Is(err, errBadState) },
		"record":  func(b []byte) bool { _, ok := decodeRecord([]byte("greeting"), b); return ok },
	} {
		b := fixture(t, name)
		for bit := range 8 * len(b) {
			damaged := bytes.Clone(b)
			damaged[bit/8] ^= 1 << (bit % 8)
			if accepts(damaged) || accepts(b[:bit/8]) {
				t.Fatalf("%s: damage at bit %d passed", name, bit)
			}
		}
	}
}

func TestTheLargestBacklogFitsTheFile(t *testing.T) {
	for _, size := range []int{maxBacklogBytes / maxBacklogChanges, readthrough.MaxKeyBytes} {
		var b backlog
		add := func(i int) { b.add(change{opPrefix, string(append(make([]byte, size-2), byte(i), byte(i>>8)))}) }
		n := maxBacklogBytes / size
		for i := range n {
			add(i)
		}
		if file := (state{backlog: b.list()}).encode(); len(b.changes) != n || len(file) > maxStateBytes {
			t.Errorf("%d changes of %d take %d bytes", len(b.changes), n, len(file))
		}
		if add(n); !slices.Equal(b.list(), []change{{op: opEmpty}}) {
			t.Errorf("one more left %d changes", len(b.changes))
		}
	}
}

func TestAChangeMadeAgainDuringItsRetryStaysOwed(t *testing.T) {
	var b backlog
	ch := change{opDelete, "k"}
	b.add(ch)
	sent := b.version
	b.add(ch)
	if b.remove(ch, sent); len(b.changes) != 1 {
		t.Fatal("the second write was forgotten")
	}
	if b.remove(ch, b.version); len(b.changes) != 0 || b.bytes != 0 {
		t.Fatalf("%+v", b)
	}
}
