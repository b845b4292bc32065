package cpu

import (
	"unsafe"

	"golang.org/x/sys/cpu"
)

var hasAVX2 = cpu.X86.HasAVX2 && cpu.X86.HasPOPCNT

// CountBelow returns how many heads are less than head.
func CountBelow(heads *Heads, head uint64) int {
	if hasAVX2 {
		return countBelowAVX2(heads, head)
	}
	return countBelowPortable(heads, head)
}

// MaskBelow returns a bit for each mark that is less than mark.
func MaskBelow(marks *Marks, mark uint32) uint32 {
	if hasAVX2 {
		return maskBelowAVX2(marks, mark)
	}
	return maskBelowPortable(marks, mark)
}

// LoadBarrier keeps earlier loads before later ones, as x86 does anyway.
func LoadBarrier() {}

// StoreBarrier keeps earlier stores before later ones, as x86 does anyway.
func StoreBarrier() {}

//go:noescape
func prefetch(p unsafe.Pointer, n int)

//go:noescape
func countBelowAVX2(heads *Heads, head uint64) int

//go:noescape
func maskBelowAVX2(marks *Marks, mark uint32) uint32
