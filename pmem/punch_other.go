//go:build !linux && !darwin

package pmem

import (
	"errors"
	"os"
)

// Here free space is reused, but does not go back to the file system from inside the file.
func punchHole(*os.File, int64, int64) error { return errors.ErrUnsupported }
