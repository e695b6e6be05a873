package lifetime

import "os"

// cycleCounter reads the time-stamp counter. It does not wait for earlier instructions, as a reading of the clock does.
func cycleCounter() uint64

// clockRunsOnCycleCounter reports whether the kernel works out the monotonic clock from the counter.
// It does so only if the counter has a steady rate and is the same on all cores.
func clockRunsOnCycleCounter() bool {
	source, err := os.ReadFile("/sys/devices/system/clocksource/clocksource0/current_clocksource")
	return err == nil && string(source) == "tsc\n"
}
