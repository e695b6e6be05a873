//go:build !linux

package main

import (
	"errors"
	"time"
)

func cpuTime() time.Duration { return 0 }

func dropPageCache(string) error { return errors.ErrUnsupported }
