//go:build !linux

package server

// A socket has no use here: every read and write is an ordinary one.
type socket int

const noSocket socket = -1

func (*shortcutLoop) readWhileBusy() error { return nil }

func (socket) tryWrite(_, _ []byte) int { return 0 }
