// Package fault holds the errors that the engine's parts share with the API, and turns a
// memory fault in a mapping into one of them.
package fault

import (
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"
)

// The root package exports these, and says what each means.
var (
	ErrClosed  = errors.New("closed")
	ErrLocked  = errors.New("locked by another process or handle")
	ErrNoSpace = errors.New("no space left")
	ErrCorrupt = errors.New("store is damaged")
	ErrVersion = errors.New("written by a newer version of FluidKV")
)

// Corruptf returns an ErrCorrupt that says what is damaged and where.
func Corruptf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrCorrupt, fmt.Sprintf(format, args...))
}

// Arm makes a memory fault on this goroutine recoverable. Code that touches the pool's
// mapping runs under
//
//	defer fault.Catch(fault.Arm(), &err)
func Arm() bool { return debug.SetPanicOnFault(true) }

// Catch undoes Arm, and reports a fault in *err.
func Catch(wasArmed bool, err *error) {
	debug.SetPanicOnFault(wasArmed)
	switch cause := recover().(type) {
	case nil:
	case interface{ Addr() uintptr }:
		*err = Corruptf("memory fault in the pool file: it was truncated, or its medium failed or ran out of room")
	case runtime.Error:
		// Bytes that change between their checksum and their use end here.
		*err = Corruptf("the pool changed while it was read: %v", cause)
	default:
		panic(cause) // not ours: the caller's logger or context raised it
	}
}
