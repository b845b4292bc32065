//go:build unix && !linux

package pmem

import (
	"os"

	"golang.org/x/sys/unix"
)

const (
	syncCall = "msync+fsync"
	mapDAX   = unix.MAP_SHARED
)

func mapAligned(fd int, offset int64, n, prot, flags int) ([]byte, error) {
	return unix.Mmap(fd, offset, n, prot, flags)
}

func unmapFile(b []byte) error { return unix.Munmap(b) }

func flushView(b []byte) error {
	return retry(func() error { return unix.Msync(b, unix.MS_SYNC) })
}

func allocateBlocks(*os.File, int64, int64) error { return unix.ENOTSUP }
