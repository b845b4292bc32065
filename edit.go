package fluidkv

import (
	"errors"

	"github.com/fluidkv/fluidkv/faststore"
	"github.com/fluidkv/fluidkv/pmem"
	"github.com/fluidkv/fluidkv/stablestore"
	"github.com/fluidkv/fluidkv/threadlog"
)

// An edit is one flush, compaction or change of ranges, from its first table to its commit.
type edit struct {
	db        *DB
	jobs      []stablestore.Job
	flushed   *faststore.Index // the frozen index that it replaces, if it is a flush
	committed bool
}

// newEdit starts an edit of n jobs, which end finishes.
func (db *DB) newEdit(n int, progress func(records int) error) *edit {
	db.working.RLock()
	e, now := &edit{db: db, jobs: make([]stablestore.Job, n)}, db.cfg.now()
	for i := range e.jobs {
		e.jobs[i] = stablestore.Job{Now: now, Progress: progress}
	}
	return e
}

// end frees the new tables unless they were committed. If it is unknown whether they were,
// the pool has failed and will not write over them.
func (e *edit) end() {
	for i := range e.jobs {
		for _, t := range e.jobs[i].Written {
			if e.committed {
				e.db.counters.tableBytes.Add(int64(t.Bytes()))
			} else {
				e.db.pool.Free(t.Addr, t.Bytes())
			}
		}
	}
	e.db.working.RUnlock()
}

// commit replaces the current ranges [from, to) with others, durably and then visibly.
func (e *edit) commit(replace func(*stablestore.Ranges) (from, to int, with []*stablestore.Range)) error {
	db := e.db
	change := threadlog.Change{Values: make(threadlog.Delta)}
	var dead []garbage
	for i := range e.jobs {
		for addr, n := range e.jobs[i].Values {
			change.Values[addr] += n
		}
		for _, t := range e.jobs[i].Retired {
			dead = append(dead, garbage{born: t.ID, addr: t.Addr, size: t.SlotBytes()})
		}
	}
	if e.flushed != nil {
		change.Flushed = e.flushed.LastLSN
		dead = append(dead, garbage{born: e.flushed.ID, index: e.flushed})
	}
	// The new tables and the moved values are durable before the manifest names them.
	if err := db.pool.Drain(pmem.UseTable); err != nil {
		return err
	}
	db.committing.Lock()
	defer db.committing.Unlock()
	ranges := db.version.Load().ranges
	from, to, with := replace(ranges)
	ranges, deadTrees := ranges.Replace(from, to, with, &change.Edit)
	if e.flushed == nil {
		if err := db.affordEdit(change.Edit.Space()); err != nil {
			return err
		}
	}
	freed, err := db.logs.Commit(&change)
	if err != nil {
		return err
	}
	e.committed = true
	for _, t := range deadTrees {
		dead = append(dead, garbage{born: t.ID, heap: t.IndexCost})
	}
	db.publish(func(s *stages) {
		if s.ranges = ranges; e.flushed != nil {
			s.frozen = s.frozen[:len(s.frozen)-1]
		}
	}, append(dead, chunkGarbage(freed)...))
	for _, t := range deadTrees {
		db.dropAids(t)
	}
	return nil
}

// tidy follows an edit: it frees what that made garbage, and keeps the manifest, the aids and
// the free space in bounds.
func (db *DB) tidy() {
	db.reclaim()
	db.shedAids()
	err := db.manifest.Checkpoint(false)
	if errors.Is(err, ErrNoSpace) {
		err = nil // the manifest is as good as before, only longer
	}
	_ = db.report(spaceWork, errors.Join(err, db.trim(false)))
}
