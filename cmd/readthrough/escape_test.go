package main

import "testing"

func TestKeysPrintSafelyAndReadBack(t *testing.T) {
	for key, want := range map[string]string{
		`/a b?c=\n`:  `/a b?c=\n`,
		"café/東京":    "café/東京",
		"a\x00\xff":  `"a\x00\xff"`,
		"\x1b[2J\n":  `"\x1b[2J\n"`,
		"a\u202eb":   `"a\u202eb"`,
		`"a\x00"`:    `"\"a\\x00\""`,
		"trailing  ": `"trailing  "`,
	} {
		got := escapeKey([]byte(key))
		back, err := unescapeKey(got)
		if got != want || err != nil || string(back) != key {
			t.Errorf("%q prints as %s and reads back as %q, %v; want %s", key, got, back, err, want)
		}
	}
}

func TestMessagesCannotDriveTheTerminal(t *testing.T) {
	got, want := escapeText("é \"\x1b[2J\"\r\xff\n\tnext"), "é \"\\x1b[2J\"\\r\\xff\n\tnext"
	if got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
