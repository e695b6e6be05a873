package osfile

import "io/fs"

// ownerOf names no owner: on Windows a new file gets its rights from its directory.
func ownerOf(fs.FileInfo) (uid, gid int) { return -1, -1 }
