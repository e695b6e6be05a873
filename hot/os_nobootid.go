//go:build !linux && !darwin && !freebsd

package hot

import "errors"

func readBootID() ([]byte, error) { return nil, errors.ErrUnsupported }
