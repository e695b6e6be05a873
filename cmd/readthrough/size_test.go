package main

import "testing"

func TestSizesAreReadAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]byteSize{
		"4096": 4096, "512MB": 512e6, "512 mb": 512e6, "2GiB": 2 << 30, " 1.5gib ": 3 << 29, "10k": 10e3, "4Ti": 4 << 40,
	} {
		var got byteSize
		if err := got.Set(text); err != nil || got != want {
			t.Errorf("%q = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "0", "0.1", "-1MB", "1,5GB", "MB", "12 parsecs", "8EiB", "1e400", "10%"} {
		var got byteSize
		if err := got.Set(text); err == nil {
			t.Errorf("%q = %d, want an error", text, got)
		}
	}
}

func TestSizesPrintToThreeDigits(t *testing.T) {
	for n, want := range map[int64]string{0: "0 B", 100: "100 B", 1536: "1.5 KiB", 100 << 20: "100 MiB", 1234567: "1.18 MiB"} {
		if got := formatBytes(n); got != want {
			t.Errorf("formatBytes(%d) = %q, want %q", n, got, want)
		}
	}
}
