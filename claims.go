package fluidkv

import (
	"context"
	"sync"
	"time"

	"github.com/fluidkv/fluidkv/internal/parallel"
	"github.com/fluidkv/fluidkv/stablestore"
)

// claim waits until no job works on the range that holds key, and takes it. No job starts
// meanwhile, or one might always be quicker.
func (db *DB) claim(ctx context.Context, key []byte) (*stablestore.Range, error) {
	bg := &db.bg
	bg.mu.Lock()
	defer bg.mu.Unlock()
	bg.claiming++
	defer func() { bg.claiming-- }()
	for {
		if err := db.interrupted(ctx); err != nil {
			return nil, err
		}
		if r := db.version.Load().ranges.Of(key); !bg.claimed[r.ID] {
			bg.claimed[r.ID] = true
			return r, nil
		}
		unclaimed := bg.unclaimed
		bg.mu.Unlock()
		select {
		case <-unclaimed:
		case <-ctx.Done():
		}
		bg.mu.Lock()
	}
}

// pauseJobs takes db.working once no job runs. It polls, because a waiting Lock would hold up
// every flush, and so the writers, for as long as the longest job.
func (db *DB) pauseJobs(ctx context.Context) error {
	bg := &db.bg
	bg.mu.Lock()
	bg.claiming++
	bg.mu.Unlock()
	defer func() {
		bg.mu.Lock()
		bg.claiming--
		bg.mu.Unlock()
		db.rouse()
	}()
	for ; !db.working.TryLock(); time.Sleep(pacePoll) {
		if err := db.interrupted(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (db *DB) unclaim(ranges ...*stablestore.Range) {
	db.bg.mu.Lock()
	defer db.bg.mu.Unlock()
	db.bg.release(ranges)
}

func (bg *background) release(ranges []*stablestore.Range) {
	for _, r := range ranges {
		delete(bg.claimed, r.ID)
	}
	close(bg.unclaimed)
	bg.unclaimed = make(chan struct{})
}

// eachRange claims the ranges in order, and calls f for each on parallel workers.
func (db *DB) eachRange(ctx context.Context, workers int, f func(*stablestore.Range) error) error {
	var mu sync.Mutex
	var next []byte
	done := false
	return parallel.Do(workers, workers, func(int) error {
		for {
			mu.Lock()
			if done {
				mu.Unlock()
				return nil
			}
			r, err := db.claim(ctx, next)
			if done = err != nil || r.End == nil; err == nil {
				next = r.End
			}
			mu.Unlock()
			if err == nil {
				err = f(r)
				db.unclaim(r)
			}
			if err != nil {
				mu.Lock()
				done = true
				mu.Unlock()
				return err
			}
		}
	})
}
