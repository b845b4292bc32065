package fluidkv

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fluidkv/fluidkv/lst"
	"github.com/fluidkv/fluidkv/pmem"
	"github.com/fluidkv/fluidkv/threadlog"
)

const (
	// A store below smallStore keeps no reserve, so that many of them take little.
	smallStore = 2 << 20
	// The reserve's chunks, beside those that the sizes of the stages call for:
	tableChunks   = 1
	cleanerChunks = 2
	deleteChunks  = 2
	// rescueTime bounds what a put spends on making room before it reports ErrNoSpace.
	rescueTime = time.Second
)

// reserve returns how many free chunks, with their blocks, a write must leave. After puts they
// let a full store flush, compact its largest range, clean and take deletions. Deletions leave
// only what their own flush needs, since that frees their logs again.
func (db *DB) reserve(cost threadlog.Cost) int {
	own := int(lst.MostBytes(int64(cost.Ops), int64(cost.Stored)) / pmem.ChunkSize)
	if db.pool.Allocated() < smallStore && cost.LogBytes < smallStore {
		return own
	}
	v, inUse := db.version.Load(), int((db.pool.InUse()+int64(cost.LogBytes))/pmem.ChunkSize)
	flush := db.flushSpace()
	// The manifest needs room for a checkpoint, and for the edit that compacts the largest range.
	// A range deletion may take that room, since it is the way to shrink both.
	if manifest := db.manifest.Space(); cost.Spans == 0 || cost.Puts {
		flush += manifest + min(manifest, 2*v.ranges.Largest)
	}
	if !cost.Puts {
		return own + int(flush/pmem.ChunkSize) + min(inUse/3, 1)
	}
	margin := int((flush%pmem.ChunkSize+v.ranges.Largest)/pmem.ChunkSize) + tableChunks + cleanerChunks + deleteChunks
	return own + int(flush/pmem.ChunkSize) + min(margin, 2*inUse)
}

// flushSpace returns the most that flushing all of FastStore takes.
func (db *DB) flushSpace() int64 {
	v := db.version.Load()
	space := int64(len(v.ranges.All)) * pmem.SlotSize
	for x := range v.indexes {
		const leastHeader = 16 // of a record, in a log or in the index
		held, n := min(x.Memory(), x.LogBytes()), x.Records()
		space += max(held, lst.MostBytes(n, max(held-leastHeader*n, 0)))
	}
	return space
}

// fullReserve is what a small put must leave.
func (db *DB) fullReserve() int { return db.reserve(threadlog.Cost{Puts: true}) }

// affordEdit keeps a compaction from spending on the manifest what a flush or a checkpoint will
// need. Unlike the tables that it replaces, the old items stay until a checkpoint.
func (db *DB) affordEdit(space int64) error {
	const negligible = pmem.ChunkSize / 4
	fits := func(more int64) bool {
		want := int((space+more)/pmem.ChunkSize) + 1
		return db.pool.Spares(want) >= want
	}
	if db.manifest.Space() < negligible || fits(db.flushSpace()+db.manifest.Space()+int64(db.wholeChunks())*pmem.ChunkSize) {
		return nil
	}
	var dead int64
	db.manifest.Slots(func(slots []pmem.Addr) { dead = int64(len(slots))*pmem.SlotSize - db.manifest.Space() })
	if dead >= max(negligible, db.manifest.Space()/16) {
		if err := db.manifest.Checkpoint(true); err != nil && (space >= negligible || !errors.Is(err, ErrNoSpace)) {
			return err
		}
	}
	if space >= negligible && !fits(db.flushSpace()) {
		return fmt.Errorf("%w for the %d bytes that a compaction adds to the manifest", ErrNoSpace, space)
	}
	return nil
}

// wholeChunks returns how much of the reserve tables must leave. A chunk that tables have
// divided may never be free again, and without a free one nothing can be deleted or cleaned.
func (db *DB) wholeChunks() int {
	if db.unreserved.Load() {
		return 0
	}
	return min(max(db.fullReserve()-2*tableChunks, 0), 1+cleanerChunks)
}

// withReserve lets tables use all of the reserve during f, which frees whole chunks in return.
// The caller holds db.cleaning.
func (db *DB) withReserve(f func() error) error {
	db.unreserved.Store(true)
	defer db.unreserved.Store(false)
	return f()
}

func (db *DB) reserveBytes() int64 { return int64(db.fullReserve()) * pmem.ChunkSize }

// trim gives free space back to the file system. While writes go on it keeps some, which is
// cheaper to reuse than to get again.
func (db *DB) trim(thorough bool) error {
	spare := db.fullReserve()
	if !thorough {
		spare += 3 + int(db.pool.InUse()/16/pmem.ChunkSize)
	}
	return db.pool.Trim(spare, thorough)
}

// rescue tries to free space for a write that found none. If nothing has changed since the
// last attempt it does not try again, so that a full store refuses promptly.
func (db *DB) rescue(puts bool) {
	db.reclaim()
	_, pinned := db.pinnedBytes()
	state := spaceState{db.logs.LastLSN(), pinned, puts}
	tried := func() bool {
		last := db.bg.lastRescue.Load()
		return last != nil && *last == state
	}
	if tried() {
		return
	}
	defer db.wake()
	ctx := context.Background()
	if puts {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, rescueTime)
		defer cancel()
	}
	if !db.lockCleaning(ctx) {
		db.bg.lastRescue.Store(&state) // somebody else is making room
		return
	}
	defer db.cleaning.Unlock()
	if tried() {
		return
	}
	if err := db.squeeze(ctx); err != nil {
		db.logger.Warn("could not make room", "err", err)
	}
	db.bg.lastRescue.Store(&state)
}

// lockCleaning takes db.cleaning, unless ctx ends first.
func (db *DB) lockCleaning(ctx context.Context) bool {
	if ctx.Done() == nil {
		db.cleaning.Lock()
		return true
	}
	for ; !db.cleaning.TryLock(); time.Sleep(time.Millisecond) {
		if ctx.Err() != nil {
			return false
		}
	}
	return true
}

type spaceState struct {
	lsn    uint64
	pinned int64
	puts   bool
}
