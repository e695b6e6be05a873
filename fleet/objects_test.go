package fleet_test

import (
	"context"
	"io"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/readthrough/readthrough/fleet"
	"github.com/readthrough/readthrough/object"
)

func TestADeleteOfAnObjectReachesEveryNode(t *testing.T) {
	w := newWorld(t)
	w.cfg.Client = w.admin

	// The version stays the same, so only a Delete can bring the new bytes.
	var contents atomic.Pointer[string]
	var requests atomic.Int64
	source := object.SourceFunc(func(_ context.Context, r object.Range) (io.ReadCloser, object.Info, error) {
		requests.Add(1)
		whole := strings.NewReader(*contents.Load())
		return io.NopCloser(io.NewSectionReader(whole, r.Offset, r.Length)), object.Info{Size: whole.Size(), Version: "1"}, nil
	})
	open := func(dir string) (*object.Cache, *fleet.Cache) {
		objects, node, err := fleet.OpenObjects(dir, source, &object.Options{Options: w.opts, ChunkBytes: 1000}, w.cfg)
		w.must(err)
		t.Cleanup(func() { objects.Close() })
		return objects, node
	}
	read := func(objects *object.Cache) string {
		r, err := objects.Open(ctx, "table")
		w.must(err)
		defer r.Close()
		all, err := io.ReadAll(r)
		w.must(err)
		return string(all)
	}

	before, after := strings.Repeat("old ", 5000), strings.Repeat("new ", 5000)
	contents.Store(&before)
	absentDir := t.TempDir()
	writer, writerNode := open(t.TempDir())
	follower, _ := open(t.TempDir())
	absent, _ := open(absentDir)
	for _, objects := range []*object.Cache{writer, follower, absent} {
		if read(objects) != before {
			t.Fatal("a node read other bytes")
		}
	}
	w.must(absent.Close())
	absent, _ = open(absentDir)
	requests.Store(0)
	if read(absent) != before || requests.Load() != 0 {
		t.Fatalf("a node that restarted made %d requests", requests.Load())
	}
	w.must(absent.Close())
	keys, err := w.admin.Do(ctx, w.admin.B().Keys().Pattern("*:value").Build()).AsStrSlice()
	w.must(err)
	if published := writerNode.LinkStats().Published; len(keys) != 0 || published != 0 {
		t.Fatalf("reading put %d records and %d events in Redis", len(keys), published)
	}

	contents.Store(&after)
	w.must(writer.Delete(ctx, "table"))
	if read(writer) != after {
		t.Error("the node that deleted the object read its old bytes")
	}
	w.eventually("the follower reads the new bytes", func() bool { return read(follower) == after })
	absent, _ = open(absentDir)
	if read(absent) != after {
		t.Error("a node that was down during the Delete read the old bytes")
	}

	contents.Store(&before)
	w.must(writerNode.Empty(ctx))
	w.eventually("an Empty reaches the follower", func() bool { return read(follower) == before })
}
