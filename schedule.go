package fluidkv

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/fluidkv/fluidkv/faststore"
	"github.com/fluidkv/fluidkv/loadaware"
	"github.com/fluidkv/fluidkv/stablestore"
)

// A chore is background work on the whole store, of which one of each kind runs at a time.
type chore int

const (
	freezeChore chore = iota
	syncChore
	reclaimChore
	cleanChore
	trimChore
	chores
)

// startChore runs f unless its like is running. The caller holds bg.mu.
func (db *DB) startChore(c chore, f func()) {
	bg := &db.bg
	if bg.chores[c] {
		return
	}
	bg.chores[c] = true
	db.spawn(func() {
		f()
		bg.mu.Lock()
		defer bg.mu.Unlock()
		bg.chores[c] = false
		db.startJobs()
	})
}

// startChores starts those that go by the clock. The caller holds bg.mu.
func (db *DB) startChores(lsn uint64) {
	bg, v := &db.bg, db.version.Load()
	if db.reclaimer.due.Load() {
		db.startChore(reclaimChore, func() {
			db.reclaim()
			bg.mu.Lock()
			defer bg.mu.Unlock()
			bg.trimmed = 0
		})
	}
	if db.cfg.ReadOnly || db.pool.Err() != nil {
		return
	}
	if db.cfg.Durability == Buffered && lsn != bg.syncedLSN && time.Since(bg.lastSync) >= syncEvery && !bg.chores[syncChore] {
		bg.syncedLSN, bg.lastSync = lsn, time.Now()
		db.startChore(syncChore, func() { _ = db.report(spaceWork, db.logs.Sync()) })
	}
	switch {
	case bg.flushes.Load() > 0 || time.Now().Before(bg.retryAt):
	case len(v.frozen) > 0:
		db.startChore(freezeChore, func() { _ = db.flushFrozen(db.cfg.workers) })
	case bg.controller.ShouldFlush(db.fastStoreState(v)):
		db.startChore(freezeChore, func() {
			db.freezing.Lock()
			defer db.freezing.Unlock()
			if db.version.Load().active == v.active {
				if err := db.freeze(0); err != nil {
					_ = db.report(flushWork, err)
				}
			}
		})
	case bg.controller.Settling() && bg.jobs == 0 && bg.chores == [chores]bool{} && bg.trimmed != v.number:
		bg.trimmed = v.number
		db.startChore(trimChore, func() { _ = db.report(spaceWork, db.trim(true)) })
	}
}

func (db *DB) fastStoreState(v *version) loadaware.FastStore {
	x := v.active
	return loadaware.FastStore{
		Fill: float64(x.Fill()) / faststore.Full, Records: x.Records(), LogBytes: x.LogBytes(),
		Crawled: db.bg.crawled.Load(), Age: time.Since(db.bg.lastFreeze),
		Uncovers: x.HasDeletions() || v.ranges.Stable.ValueBytes+v.ranges.Buffered.ValueBytes > 0,
	}
}

// schedule starts the jobs that are due, as far as there are workers for them.
func (db *DB) schedule() {
	db.bg.mu.Lock()
	defer db.bg.mu.Unlock()
	db.startJobs()
}

// startJobs is schedule for a caller that holds bg.mu.
func (db *DB) startJobs() {
	bg := &db.bg
	if db.cfg.manual || db.closed.Load() || db.pool.Err() != nil || time.Now().Before(bg.retryAt) {
		return
	}
	v := db.version.Load()
	live, dead := db.ledger.Usage()
	if bg.errs[compactWork] == nil {
		bg.backlog.Store(int64(bg.controller.Backlog(v.ranges, dead)))
	}
	if want := bg.controller.Clean(live, dead, db.ledger.Full()); want > 0 && bg.cleaned != v.number && !db.cfg.ReadOnly {
		db.startChore(cleanChore, func() { db.cleanInBackground(want, v.number) })
	}
	workers := db.cfg.workers
	if bg.controller.Load() == loadaware.ReadOnly {
		workers = db.cfg.allWorkers // no writer is slowed, and the readers are the ones who gain
	}
	for bg.jobs < workers && bg.claiming == 0 {
		job, claimed := db.pickJob()
		if job.Action == loadaware.None {
			return
		}
		bg.jobs++
		started := db.spawn(func() {
			err := db.run(context.Background(), job, claimed[0])
			db.unclaim(claimed...)
			if err != nil || job.Action != loadaware.Guides && job.Action != loadaware.Filter {
				_ = db.report(compactWork, err)
			}
			bg.mu.Lock()
			defer bg.mu.Unlock()
			bg.jobs--
			db.startJobs()
		})
		if !started {
			bg.release(claimed)
			return
		}
	}
}

func (db *DB) cleanInBackground(want int64, version uint64) {
	db.cleaning.Lock()
	defer db.cleaning.Unlock()
	gained, err := db.clean(context.Background(), want, db.cfg.workers)
	if err != nil {
		_ = db.report(compactWork, err)
	} else if gained == 0 {
		db.bg.mu.Lock()
		defer db.bg.mu.Unlock()
		db.bg.cleaned = max(version, db.version.Load().number)
	}
}

func (db *DB) conditions() *loadaware.Conditions {
	ranges := db.version.Load().ranges
	fastStore, _ := db.divideBudget()
	size := loadaware.RangeSize(ranges.Stable.SlotBytes, fastStore, db.cfg.allWorkers)
	cond := &loadaware.Conditions{
		Now: db.cfg.now(), RangeSize: cmp.Or(db.cfg.rangeSize, size), Tight: db.ledger.Full(), ReadOnly: db.cfg.ReadOnly,
	}
	db.aidRooms(cond)
	return cond
}

// pickJob claims the ranges of the most urgent job. The caller holds bg.mu.
func (db *DB) pickJob() (best loadaware.Job, claimed []*stablestore.Range) {
	bg, cond, all := &db.bg, db.conditions(), db.version.Load().ranges.All
	for i, r := range all {
		if bg.claimed[r.ID] || bg.damaged[r.ID] {
			continue
		}
		var next *stablestore.Range
		if i+1 < len(all) && !bg.claimed[all[i+1].ID] && !bg.damaged[all[i+1].ID] {
			next = all[i+1]
		}
		if job := bg.controller.Plan(r, next, cond); job.Before(best) {
			if best, claimed = job, all[i:i+1]; job.Action == loadaware.Join {
				claimed = all[i : i+2]
			}
		}
	}
	for _, r := range claimed {
		bg.claimed[r.ID] = true
	}
	return best, claimed
}

// run does a job on its claimed ranges, of which r is the first.
func (db *DB) run(ctx context.Context, job loadaware.Job, r *stablestore.Range) (err error) {
	r.Heat.Spend(job.Price, job.Action == loadaware.Filter && r.Trees[job.From] == r.Stable())
	switch job.Action {
	case loadaware.Split:
		err = db.split(ctx, r, job.Parts)
	case loadaware.Join:
		err = db.join(ctx, r)
	case loadaware.Merge:
		err = db.merge(ctx, r, job.From, job.To, nil, false)
	default:
		err = db.buildAid(r.Trees[job.From], job.Action)
	}
	if errors.Is(err, ErrCorrupt) {
		// Trying again would not help, and would keep the other ranges from their turn.
		db.bg.mu.Lock()
		defer db.bg.mu.Unlock()
		db.bg.damaged[r.ID], db.bg.errs[damageWork] = true, err
	}
	return err
}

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
