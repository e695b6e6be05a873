//go:build !linux

package main

import (
	"errors"
	"os"
	"time"
)

func cpuTime() time.Duration { return 0 }

func dropPageCache(string) error      { return errors.ErrUnsupported }
func dropFile(string) error           { return errors.ErrUnsupported }
func turnOffReadAhead(*os.File) error { return errors.ErrUnsupported }
func syncDisks()                      {}
