package main

import (
	"fmt"
	"strings"
	"testing"
)

func TestOnlyOneColumnIsFetchedAndOnlyOnce(t *testing.T) {
	var out strings.Builder
	if err := run(t.Context(), &out); err != nil {
		t.Fatal(err)
	}
	const want = `the file has 30 MiB
cold: the sum is 49950000, and %d KiB were fetched
cached: the sum is 49950000, and 0 KiB were fetched
after a restart, with the server down: the sum is 49950000, and 0 KiB were fetched
`
	var coldKiB int
	if _, err := fmt.Sscanf(out.String(), want, &coldKiB); err != nil || coldKiB == 0 || coldKiB > 3<<10 {
		t.Errorf("the output is:\n%s", &out)
	}
}
