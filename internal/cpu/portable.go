//go:build !amd64

package cpu

import (
	"sync/atomic"
	"unsafe"
)

// CountBelow returns how many heads are less than head.
func CountBelow(heads *Heads, head uint64) int { return countBelowPortable(heads, head) }

// MaskBelow returns a bit for each mark that is less than mark.
func MaskBelow(marks *Marks, mark uint32) uint32 { return maskBelowPortable(marks, mark) }

// StoreRelease stores v after all earlier stores.
func StoreRelease(p *atomic.Uint64, v uint64) { p.Store(v) }

func prefetch2(a, b unsafe.Pointer) { prefetch(a, 1); prefetch(b, 1) }

func prefetchForWrite(p unsafe.Pointer, n int) { prefetch(p, n) }
