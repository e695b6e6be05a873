package main

import (
	"strings"
	"testing"

	"github.com/readthrough/readthrough/internal/redistest"
)

func TestItPrintsTheSameOnEveryRun(t *testing.T) {
	const want = `a reads price from load 1
b reads price from load 1
b reads name from load 2
a deletes price while b is down
b still holds name: true
b reads price from load 3
a reads price from load 3
`
	redis := redistest.Start(t)
	for range 2 {
		var out strings.Builder
		if err := run(&out, "redis://"+redis.Addr); err != nil || out.String() != want {
			t.Fatalf("got %v, and:\n%s", err, &out)
		}
	}
}
