//go:build !linux

package host

import "io/fs"

func allocated(info fs.FileInfo) int64 { return info.Size() }

// Tmpfs reports whether dir is kept in memory, which only Linux tells.
func Tmpfs(string) (free int64, ok bool) { return 0, false }
