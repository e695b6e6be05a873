package crc

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"testing"
)

func randomBytes(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // never fails
	return b
}

// checkAgainstLibrary adds and copies b in each way, to a Sum that starts at first.
func checkAgainstLibrary(t *testing.T, first uint32, b []byte, dstOffset int) {
	t.Helper()
	want := Sum(crc32.Update(first, crc32.IEEETable, b))
	added := Sum(first)
	added.Add(b)
	if added != want {
		t.Fatalf("Add of %d bytes to %#x gives %#x, want %#x", len(b), first, added, want)
	}

	const filler, margin = 0xa5, 256
	wantMemory := bytes.Repeat([]byte{filler}, dstOffset+len(b)+margin)
	copy(wantMemory[dstOffset:], b)
	for name, copyAndAdd := range map[string]func(*Sum, []byte, []byte){"Copy": (*Sum).Copy, "copyInSteps": (*Sum).copyInSteps} {
		memory := bytes.Repeat([]byte{filler}, len(wantMemory))
		copied := Sum(first)
		copyAndAdd(&copied, memory[dstOffset:], b)
		if copied != want {
			t.Fatalf("%s of %d bytes to %#x gives %#x, want %#x", name, len(b), first, copied, want)
		}
		if !bytes.Equal(memory, wantMemory) {
			t.Fatalf("%s of %d bytes to offset %d wrote other bytes", name, len(b), dstOffset)
		}
	}
}

func TestEveryLengthAndAlignmentAgreesWithTheLibrary(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	pool := randomBytes(1<<20 + 64)
	for n := range 2*stepBytes + 300 {
		checkAgainstLibrary(t, rng.Uint32(), pool[rng.IntN(64):][:n], rng.IntN(64))
	}
	for _, first := range []uint32{0, 1, 1<<32 - 1} {
		checkAgainstLibrary(t, first, pool[:1<<20], 0)
		checkAgainstLibrary(t, first, make([]byte, 1<<16), 0)
	}
}

func TestNilSumOnlyCopies(t *testing.T) {
	var none *Sum
	src, dst := randomBytes(5000), make([]byte, 5000)
	none.Add(src)
	none.Copy(dst, src)
	if !bytes.Equal(dst, src) {
		t.Error("the copy differs")
	}
}

func TestBuffersStayOnTheStack(t *testing.T) {
	allocations := testing.AllocsPerRun(10, func() {
		var src, dst [3000]byte
		var sum Sum
		sum.Copy(dst[:], src[:])
		sum.Add(dst[:])
	})
	if allocations != 0 {
		t.Errorf("%v allocations, want none", allocations)
	}
}

// BenchmarkCopy reads from 256 MiB, so that the bytes come from memory and not from the processor's cache.
func BenchmarkCopy(b *testing.B) {
	pool := randomBytes(256 << 20)
	ways := []struct {
		name string
		run  func(s *Sum, dst, src []byte)
	}{
		{"copy alone", func(_ *Sum, dst, src []byte) { copy(dst, src) }},
		{"in steps", (*Sum).copyInSteps},
		{"Copy", (*Sum).Copy},
	}
	for _, size := range []int{2 << 10, 4 << 10, 64 << 10} {
		for _, way := range ways {
			b.Run(fmt.Sprint(size, "/", way.name), func(b *testing.B) {
				dst := make([]byte, size)
				rng := rand.New(rand.NewPCG(1, 1))
				var sum Sum
				b.SetBytes(int64(size))
				for b.Loop() {
					way.run(&sum, dst, pool[rng.IntN(len(pool)-size):][:size])
				}
			})
		}
	}
}

func BenchmarkAdd(b *testing.B) {
	for _, size := range []int{2 << 10, 4 << 10, 256 << 10} {
		for name, add := range map[string]func(*Sum, []byte){"library": (*Sum).update, "Add": (*Sum).Add} {
			b.Run(fmt.Sprint(size, "/", name), func(b *testing.B) {
				data := randomBytes(size)
				var sum Sum
				b.SetBytes(int64(size))
				for b.Loop() {
					add(&sum, data)
				}
			})
		}
	}
}
