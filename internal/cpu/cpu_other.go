//go:build !amd64 && !arm64

package cpu

import (
	"sync/atomic"
	"unsafe"
)

var barrier atomic.Uint32

// LoadBarrier keeps earlier loads before later ones.
func LoadBarrier() { barrier.Add(1) }

// StoreBarrier keeps earlier stores before later ones.
func StoreBarrier() { barrier.Add(1) }

func prefetch(unsafe.Pointer, int) {}
