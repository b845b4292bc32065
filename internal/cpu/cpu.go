// Package cpu offers what the processor and the scheduler know and portable Go does not:
// prefetches, vector searches, one-way barriers and the number of the current P.
// Each routine in assembly has a portable twin, which other architectures use.
package cpu

import (
	"math/bits"
	"unsafe"
)

// LineSize keeps apart what different cores write. It is two lines, because processors
// fetch them in pairs.
const LineSize = 128

// A pool and its arenas are mapped whole, which a 32-bit address space cannot do.
const _ = uint(bits.UintSize - 64) // FluidKV needs a 64-bit platform

//go:linkname procPin runtime.procPin
func procPin() int

//go:linkname procUnpin runtime.procUnpin
func procUnpin()

// Current returns the P that runs the caller. It is a hint: the goroutine may move at once.
func Current() int {
	p := procPin()
	procUnpin()
	return p
}

// Prefetch starts loading b into the cache. It never faults.
func Prefetch(b []byte) { prefetch(unsafe.Pointer(unsafe.SliceData(b)), len(b)) }

// PrefetchValue starts loading *p into the cache.
func PrefetchValue[T any](p *T) { prefetch(unsafe.Pointer(p), int(unsafe.Sizeof(*p))) }

// Heads is the sorted array that a FastStore node is searched by.
type Heads = [40]uint64

func countBelowPortable(heads *Heads, head uint64) int {
	var n uint64
	for _, h := range heads {
		_, below := bits.Sub64(h, head, 0)
		n += below
	}
	return int(n)
}

// Marks is the array that a table's guide is searched by.
type Marks = [32]uint32

func maskBelowPortable(marks *Marks, mark uint32) uint32 {
	var mask uint32
	for i, m := range marks {
		mask |= uint32((uint64(m)-uint64(mark))>>63) << i
	}
	return mask
}
