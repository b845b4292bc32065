package cpu

import "unsafe"

// LoadBarrier keeps earlier loads before later ones.
func LoadBarrier()

// StoreBarrier keeps earlier stores before later ones.
func StoreBarrier()

//go:noescape
func prefetch(p unsafe.Pointer, n int)
