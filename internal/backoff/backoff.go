// Package backoff waits for conditions that are too short-lived to be worth a channel.
package backoff

import (
	"runtime"
	"time"
)

const (
	spins    = 1024 // a few microseconds: longer than any write on PM
	yields   = 256
	maxSleep = time.Millisecond
)

// Backoff is one wait. The zero value is ready.
type Backoff struct{ tries int }

// Wait spins at first. Then it yields, because the goroutine waited for may have been
// preempted, and at last it sleeps, because that one may be in a system call.
func (b *Backoff) Wait() {
	b.tries++
	switch {
	case b.tries <= spins:
	case b.tries <= spins+yields:
		runtime.Gosched()
	default:
		time.Sleep(min(time.Duration(b.tries-spins-yields)*10*time.Microsecond, maxSleep))
	}
}
