package object_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/object"
)

var modelSeeds = flag.Uint64("seeds", 6, "how many seeds the model test tries")

// A model knows which versions a cache may give. Its origin is slow at times, and cuts bodies.
type model struct {
	*rig
	random *rand.Rand

	// allowed has the versions that an Open of each name may give: those since the name was last deleted or expired.
	allowed map[string][]content
	readers []modelReader
}

type modelReader struct {
	*object.Reader
	name    string
	content content
}

func TestRandomUseAgreesWithAModel(t *testing.T) {
	for seed := range *modelSeeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 14))
			bubble(t, func(g *rig) {
				m := &model{rig: g, random: random, allowed: map[string][]content{}}
				m.misbehave(seed)
				for _, name := range modelNames {
					m.replace(name)
				}
				for range 400 {
					m.step()
				}
				m.closeReaders()
				time.Sleep(time.Minute)
				if s := g.cache.Stats(); s.Readers != 0 || s.Downloads != 0 || s.BufferedBytes != 0 {
					g.Errorf("something is left: %+v", s)
				}
			}, withTTL, func(o *object.Options) { o.WarmBytes, o.BufferBytes = 300<<10, chunk<<(seed%6) })
		})
	}
}

var modelNames = []string{"a", "b", "c", "d"}

func (m *model) misbehave(seed uint64) {
	var mu sync.Mutex
	random := rand.New(rand.NewPCG(seed, 15))
	m.setAlter(func(ctx context.Context, r object.Range, body io.Reader, info *object.Info) (io.Reader, error) {
		mu.Lock()
		delay, cutAfter := time.Duration(random.IntN(3))*time.Millisecond, chunk+random.Int64N(30*chunk)
		mu.Unlock()
		time.Sleep(delay)
		if r.Name == "d" { // which comes from a server that ignores ranges
			var c content
			_, err := fmt.Sscanf(info.Version, "v%d", &c.seed)
			c.size, info.Whole = info.Size, true
			return io.NewSectionReader(c, 0, c.size), err
		}
		return io.MultiReader(io.LimitReader(iotest.HalfReader(body), cutAfter), iotest.ErrReader(errDown)), ctx.Err()
	})
}

func (m *model) step() {
	name := modelNames[m.random.IntN(len(modelNames))]
	switch n := m.random.IntN(100); {
	case n < 20 || len(m.readers) == 0:
		m.open(name)
	case n < 75:
		m.readAtOnce()
	case n < 85:
		i := m.random.IntN(len(m.readers))
		m.must(m.readers[i].Close())
		m.readers = slices.Delete(m.readers, i, i+1)
	case n < 91:
		m.replace(name)
	case n < 95:
		m.must(m.cache.Delete(ctx, name))
		m.allowed[name] = []content{m.objects[name]}
	case n < 97:
		time.Sleep(time.Minute)
		for _, name := range modelNames {
			m.allowed[name] = []content{m.objects[name]}
		}
	case n < 98:
		m.closeReaders()
		m.evict(byte(m.random.IntN(5)), byte(m.random.IntN(40)))
	default:
		m.closeReaders()
		m.opts.ChunkBytes = []int64{chunk, chunk, 1000}[m.random.IntN(3)]
		m.restart()
	}
}

func (m *model) replace(name string) {
	size := m.random.Int64N(40 * chunk)
	if old, found := m.objects[name]; found && m.random.IntN(2) == 0 {
		size = old.size
	}
	m.allowed[name] = append(m.allowed[name], m.put(name, size))
}

func (m *model) open(name string) {
	r := m.reader(name)
	i := slices.IndexFunc(m.allowed[name], func(c content) bool { return c.version() == r.Info().Version })
	if i < 0 || r.Info().Size != m.allowed[name][i].size {
		m.Fatalf("Open of %s gave %+v, and may give only %v", name, r.Info(), m.allowed[name])
	}
	m.allowed[name] = m.allowed[name][i:] // it never goes back
	m.readers = append(m.readers, modelReader{r, name, m.allowed[name][0]})
}

func (m *model) closeReaders() {
	for _, r := range m.readers {
		m.must(r.Close())
	}
	m.readers = nil
}

// readAtOnce has a few Readers read side by side.
func (m *model) readAtOnce() {
	chosen := m.random.Perm(len(m.readers))[:min(len(m.readers), 1+m.random.IntN(4))]
	errs := make([]error, len(chosen))
	var reads sync.WaitGroup
	for n, i := range chosen {
		random := rand.New(rand.NewPCG(m.random.Uint64(), 0))
		reads.Go(func() { errs[n] = m.readers[i].read(random) })
	}
	reads.Wait()

	for n, err := range errs {
		r := m.readers[chosen[n]]
		switch {
		case err == nil:
		case !errors.Is(err, object.ErrChanged) || r.content == m.objects[r.name] || errors.Is(err, readthrough.ErrNotFound):
			m.Fatalf("%s at %s: %v", r.name, r.content.version(), err)
		default:
			m.allowed[r.name] = slices.DeleteFunc(m.allowed[r.name], func(c content) bool { return c == r.content })
		}
	}
}

// read reads some range in some way, and checks the bytes that it got, even before an error.
func (r modelReader) read(random *rand.Rand) error {
	offset, length := random.Int64N(r.content.size+10), 1+random.Int64N(1<<random.IntN(18))
	got := make([]byte, length)
	var n int
	_, err := r.Seek(offset, io.SeekStart)
	if err != nil {
		return err
	}
	switch random.IntN(4) {
	case 0:
		var all bytes.Buffer
		_, err = r.WriteTo(&all)
		got, n, length = all.Bytes(), all.Len(), r.content.size
	case 1:
		for err == nil && n < len(got) {
			var more int
			more, err = r.Read(got[n:min(len(got), n+1+random.IntN(chunk))])
			n += more
		}
	default:
		n, err = r.ReadAt(got, offset)
	}

	want := r.content.bytes(offset, length)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	if !bytes.HasPrefix(want, got[:n]) || err == nil && n != len(want) {
		return fmt.Errorf("a read of %d bytes at %d gave %d, which are wrong or too few", length, offset, n)
	}
	return err
}
