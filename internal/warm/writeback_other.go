//go:build !linux

package warm

import "os"

func startWriteback(*os.File) (stop func()) { return func() {} }
