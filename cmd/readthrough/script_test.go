package main

import (
	"os"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

// TestMain lets scripts and tests run this binary as "readthrough", in a process of its own.
func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"readthrough": main})
}

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata/script",
		RequireExplicitExec: true,
		RequireUniqueNames:  true,
		Setup: func(env *testscript.Env) error {
			// The race detector otherwise makes every process sleep for a second as it exits.
			env.Setenv("GORACE", os.Getenv("GORACE")+" atexit_sleep_ms=0")
			return nil
		},
		Cmds: map[string]func(ts *testscript.TestScript, neg bool, args []string){
			"makecache": scriptMakeCache,
			"holdcache": scriptHoldCache,
			"damage":    scriptDamage,
		},
	})
}
