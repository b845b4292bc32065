package cpu

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/cpu"
)

var hasAVX2 = cpu.X86.HasAVX2 && cpu.X86.HasPOPCNT

// The assembly uses these, which linters cannot see.
var _, _, _ = hasAVX2, countBelowPortable, maskBelowPortable

// CountBelow returns how many heads are less than head.
//
//go:noescape
func CountBelow(heads *Heads, head uint64) int

// MaskBelow returns a bit for each mark that is less than mark.
//
//go:noescape
func MaskBelow(marks *Marks, mark uint32) uint32

// LoadBarrier keeps earlier loads before later ones, as x86 does anyway.
func LoadBarrier() {}

// StoreBarrier keeps earlier stores before later ones, as x86 does anyway.
func StoreBarrier() {}

// StoreRelease stores v after all earlier stores. Unlike Store it does not wait for them, and
// later loads may pass it. The race detector does not take it for synchronisation.
//
//go:norace
func StoreRelease(p *atomic.Uint64, v uint64) { *(*uint64)(unsafe.Pointer(p)) = v }

//go:noescape
func prefetchForWrite(p unsafe.Pointer, n int)

//go:noescape
func prefetch(p unsafe.Pointer, n int)

//go:noescape
func prefetch2(a, b unsafe.Pointer)
