//go:build !linux

package main

import "errors"

func turnOffHugePages() error { return errors.ErrUnsupported }
