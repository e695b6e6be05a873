//go:build !unix

package fleet_test

import "errors"

func fillDisk() error { return errors.ErrUnsupported }
