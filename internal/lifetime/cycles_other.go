//go:build !linux || !amd64

package lifetime

func cycleCounter() uint64 { return 0 }

func clockRunsOnCycleCounter() bool { return false }
