package hot_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/readthrough/readthrough/hot"
)

func TestReadsGiveTheLastValueSet(t *testing.T) {
	model := map[string][]byte{}
	c, err := hot.New(hot.Config{MaxBytes: 1 << 20, OnRemove: func(k []byte, _ hot.RemoveReason) { delete(model, string(k)) }})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	rng := rand.New(rand.NewPCG(1, 1))
	for i := range 200000 {
		k := fmt.Append(nil, rng.IntN(5000))
		switch rng.IntN(5) {
		case 0:
			c.Delete(k)
		case 1, 2:
			n := rng.IntN(100)
			if rng.IntN(500) == 0 {
				n = 8000
			}
			v := bytes.Repeat(fmt.Appendf(nil, "%8d", i), n)
			if err := c.SetEntry(k, hot.Entry{Value: v, Meta: k}); err != nil {
				t.Fatal(err)
			}
			model[string(k)] = v
		default:
			got, ok := c.Get(nil, k)
			if want, has := model[string(k)]; ok != has || !bytes.Equal(got, want) {
				t.Fatalf("step %d: got %.20q, %v; want %.20q, %v", i, got, ok, want, has)
			}
		}
	}
	n := 0
	for range c.Keys() {
		n++
	}
	if n != len(model) || c.Len() != n {
		t.Fatalf("%d keys, Len %d; want %d", n, c.Len(), len(model))
	}
}
