package pmem

import (
	"os"

	"golang.org/x/sys/unix"
)

// punchHole passes an fpunchhole_t, whose fields lie as the first four of an fstore_t.
func punchHole(f *os.File, offset, n int64) error {
	return unix.FcntlFstore(f.Fd(), unix.F_PUNCHHOLE, &unix.Fstore_t{Offset: offset, Length: n})
}
