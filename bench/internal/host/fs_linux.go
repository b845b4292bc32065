package host

import (
	"io/fs"
	"syscall"

	"golang.org/x/sys/unix"
)

func allocated(info fs.FileInfo) int64 {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return stat.Blocks * 512
	}
	return info.Size()
}

// Tmpfs reports whether dir is kept in memory, and if so how many bytes are free there.
func Tmpfs(dir string) (free int64, ok bool) {
	var stat unix.Statfs_t
	if unix.Statfs(dir, &stat) != nil || stat.Type != unix.TMPFS_MAGIC {
		return 0, false
	}
	return int64(stat.Bavail * uint64(stat.Bsize)), true
}
