package server

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A socket is the descriptor of a connection, which package net has made non-blocking.
//
// Its calls cannot wait and copy little, so they do not tell Go's scheduler, which would often hand the processor to
// another thread meanwhile. They are safe because the descriptor is used only inside RawConn.Read, which keeps it open,
// and because the kernel is given each slice's own address and length, and keeps neither.
type socket int

const noSocket socket = -1

// maxTryBytes is the longest body that is written without telling the scheduler.
const maxTryBytes = 64 << 10

// readWhileBusy serves requests until the read deadline, or until there is something for an ordinary read to see.
//
// An ordinary Read tries the socket before it waits, and so each request would cost a second call that finds nothing.
// Here a read that leaves room in the buffer has emptied the socket, so the loop waits at once. No request can be missed,
// because RawConn.Read remembers all that arrives while it runs. The end of the connection can be, if it came together
// with a request: the ordinary read that follows the deadline finds that.
func (l *shortcutLoop) readWhileBusy() error {
	c, ok := l.conn.Conn.(syscall.Conn)
	if !ok {
		return nil
	}
	raw, err := c.SyscallConn()
	if err != nil {
		return err
	}
	defer func() { l.socket = noSocket }()
	return raw.Read(func(fd uintptr) (done bool) {
		l.socket = socket(fd)
		n, errno := l.socket.tryRead(l.buf)
		if errno != 0 || n == 0 {
			return errno != unix.EAGAIN
		}
		l.conn.unread = l.buf[:n]
		return !l.serveUnread() || n == len(l.buf)
	})
}

func (s socket) tryRead(p []byte) (int, syscall.Errno) {
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(s), uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), 0, 0, 0)
	return int(n), errno
}

// tryWrite returns how many bytes of head and body the socket took at once. An error is left for an ordinary write to find.
func (s socket) tryWrite(head, body []byte) int {
	if s == noSocket || len(body) > maxTryBytes {
		return 0
	}
	parts := [...]unix.Iovec{{Base: unsafe.SliceData(head)}, {Base: unsafe.SliceData(body)}}
	parts[0].SetLen(len(head))
	parts[1].SetLen(len(body))
	message := unix.Msghdr{Iov: &parts[0]}
	message.SetIovlen(len(parts))
	n, _, errno := unix.RawSyscall(unix.SYS_SENDMSG, uintptr(s), uintptr(unsafe.Pointer(&message)), unix.MSG_NOSIGNAL)
	if errno != 0 {
		return 0
	}
	return int(n)
}
