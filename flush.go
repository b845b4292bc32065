package fluidkv

import (
	"slices"

	"github.com/fluidkv/fluidkv/bufferstore"
	"github.com/fluidkv/fluidkv/faststore"
	"github.com/fluidkv/fluidkv/internal/parallel"
	"github.com/fluidkv/fluidkv/lst"
	"github.com/fluidkv/fluidkv/stablestore"
)

// freeze gives the writers a new index, with room for a first write of this much memory, and
// has the old one flushed in the background. The caller holds db.freezing.
func (db *DB) freeze(first int64) error {
	// The budget has room for two indexes. If the other is still there, lend a hand.
	if err := db.flushFrozen(db.cfg.allWorkers); err != nil {
		return err
	}
	if err := db.logs.Renew(); err != nil {
		return err
	}
	old := db.version.Load().active
	next, err := db.newIndex(first, old.Memory() > old.Limits().Memory/2)
	if err != nil {
		return err
	}
	next.Allow(paceStep)
	db.fast.Freeze(next, func() {
		db.publish(func(s *stages) { s.active, s.frozen = next, []*faststore.Index{old} }, nil)
	})
	db.startFlush()
	return nil
}

// drain flushes all that has been written so far.
func (db *DB) drain() error {
	db.freezing.Lock()
	var err error
	if !db.version.Load().active.Empty() {
		err = db.freeze(0)
	}
	db.freezing.Unlock()
	if err != nil {
		return err
	}
	return db.flushFrozen(db.cfg.allWorkers)
}

// flushFrozen returns once no index is frozen, and the memory of those that were is free.
func (db *DB) flushFrozen(workers int) error {
	db.flushing.Lock()
	defer db.flushing.Unlock()
	for {
		v := db.version.Load()
		if len(v.frozen) == 0 {
			return nil
		}
		if err := db.report(flushWork, db.flush(v.frozen[len(v.frozen)-1], v.ranges, workers)); err != nil {
			return err
		}
		db.tidy()
	}
}

// flush is the paper's Flush, in parallel by key range (FlatLSM). The bounds of the ranges
// hold still meanwhile, but compactions may replace their trees.
func (db *DB) flush(frozen *faststore.Index, ranges *stablestore.Ranges, workers int) error {
	// Tables must not outlast the values that they name, nor run ahead of a Buffered log.
	if err := db.logs.Sync(); err != nil {
		return err
	}
	db.bg.flushDone.Store(0)
	db.bg.flushTotal.Store(frozen.Records())
	e := db.newEdit(len(ranges.All), func(records int) error {
		db.bg.flushDone.Add(int64(records))
		return db.writable()
	})
	defer e.end()
	trees := make([]*lst.Tree, len(ranges.All))
	err := parallel.Do(len(trees), workers, func(i int) (err error) {
		c := db.bg.takeCompactor(db)
		defer db.bg.returnCompactor(c)
		trees[i], err = bufferstore.Flush(c, &e.jobs[i], frozen, ranges.All[i])
		return err
	})
	if err != nil {
		return err
	}
	e.flushed = frozen
	err = e.commit(func(now *stablestore.Ranges) (from, to int, with []*stablestore.Range) {
		with = slices.Clone(now.All)
		for i, t := range trees {
			with[i] = bufferstore.Push(with[i], t)
		}
		return 0, len(with), with
	})
	if err == nil {
		db.counters.flushes.Add(1)
	}
	return err
}
