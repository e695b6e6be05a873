//go:build darwin || freebsd

package hot

import (
	"runtime"

	"golang.org/x/sys/unix"
)

func readBootID() ([]byte, error) {
	if runtime.GOOS == "darwin" {
		return unix.SysctlRaw("kern.bootsessionuuid")
	}
	return unix.SysctlRaw("kern.boot_id")
}
