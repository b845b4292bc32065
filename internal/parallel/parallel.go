// Package parallel spreads numbered tasks over a bounded set of goroutines.
package parallel

import (
	"sync"
	"sync/atomic"
)

// Do calls task for 0 to n-1, starting them in order on up to workers goroutines, of which
// the caller's is one. After an error it starts no more, and returns the first.
func Do(n, workers int, task func(i int) error) error {
	var (
		next  atomic.Int64
		first atomic.Pointer[error]
		wg    sync.WaitGroup
	)
	work := func() {
		for i := int(next.Add(1)) - 1; i < n && first.Load() == nil; i = int(next.Add(1)) - 1 {
			if err := task(i); err != nil {
				first.CompareAndSwap(nil, &err)
			}
		}
	}
	for range min(n, workers) - 1 {
		wg.Go(work)
	}
	work()
	wg.Wait()
	if err := first.Load(); err != nil {
		return *err
	}
	return nil
}
