package main

import (
	"regexp"
	"strings"
	"testing"
)

func TestEachPassUsesItsTier(t *testing.T) {
	var out strings.Builder
	if err := run(&out, 100); err != nil {
		t.Fatal(err)
	}
	want := regexp.MustCompile(`cold +\d+ ms +0 +0 +100\n +hot +\d+ ms +100 +0 +0\n +restarted, origin down +\d+ ms +0 +100 +0\n`)
	if !want.MatchString(out.String()) {
		t.Errorf("got\n%s", &out)
	}
}
