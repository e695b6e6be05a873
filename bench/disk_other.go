//go:build !linux

package main

import "errors"

func dropPageCache(string) error { return errors.ErrUnsupported }
