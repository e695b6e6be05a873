package main

import "golang.org/x/sys/unix"

// turnOffHugePages acts on this process and those that it starts, and on no other.
func turnOffHugePages() error { return unix.Prctl(unix.PR_SET_THP_DISABLE, 1, 0, 0, 0) }
