package pmem

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// punchHole passes an fpunchhole_t, whose fields lie as the first four of an fstore_t.
func punchHole(f *os.File, offset, n int64) error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if n = min(n, info.Size()-offset); n <= 0 {
		return nil // the last chunk may reach beyond the file
	}
	err = retry(func() error {
		return unix.FcntlFstore(f.Fd(), unix.F_PUNCHHOLE, &unix.Fstore_t{Offset: offset, Length: n})
	})
	// A file system may not know the request, or have blocks that are larger than a slot.
	if errors.Is(err, unix.ENOTTY) || errors.Is(err, unix.EINVAL) {
		return errors.ErrUnsupported
	}
	return err
}
