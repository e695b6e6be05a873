//go:build !unix

package redistest

import "testing"

// Freeze skips the test: it needs SIGSTOP.
func (*Server) Freeze(t testing.TB) { t.Skip("this system cannot stop a process") }

// Thaw does nothing.
func (*Server) Thaw(testing.TB) {}
