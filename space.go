package fluidkv

import (
	"context"
	"time"

	"github.com/fluidkv/fluidkv/pmem"
)

const (
	// A store below smallStore keeps no reserve, so that many of them take little.
	smallStore = 2 << 20
	// The reserve's chunks, beside those for tables:
	cleanerChunks = 2
	deleteChunks  = 2
	// rescueTime bounds what a put spends on making room before it reports ErrNoSpace.
	rescueTime = time.Second
)

// reserve returns how many free chunks, with their blocks, a write must leave. After puts they
// let a full store flush, compact its largest range, clean and take deletions. Deletions leave
// only what their own flush needs, since that frees their logs again.
func (db *DB) reserve(puts bool) int {
	if db.pool.Allocated() < smallStore {
		return 0
	}
	v, inUse := db.version.Load(), int(db.pool.InUse()/pmem.ChunkSize)
	flush := int64(len(v.ranges.All)) * pmem.SlotSize
	for x := range v.indexes {
		flush += min(x.Memory(), x.LogBytes())
	}
	if !puts {
		return int(flush/pmem.ChunkSize) + min(inUse/3, 1)
	}
	return min(int((flush+v.ranges.Largest)/pmem.ChunkSize)+1+cleanerChunks+deleteChunks, 2*inUse)
}

// wholeChunks returns how much of the reserve tables must leave. A chunk that tables have
// divided may never be free again, and without a free one nothing can be deleted or cleaned.
func (db *DB) wholeChunks() int {
	if db.unreserved.Load() {
		return 0
	}
	return min(max(db.reserve(true)-2, 0), 1+cleanerChunks)
}

// withReserve lets tables use all of the reserve during f, which frees whole chunks in return.
// The caller holds db.cleaning.
func (db *DB) withReserve(f func() error) error {
	db.unreserved.Store(true)
	defer db.unreserved.Store(false)
	return f()
}

func (db *DB) reserveBytes() int64 { return int64(db.reserve(true)) * pmem.ChunkSize }

// trim gives free space back to the file system. While writes go on it keeps some, which is
// cheaper to reuse than to get again.
func (db *DB) trim(thorough bool) error {
	spare := db.reserve(true)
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
		db.log.Warn("could not make room", "err", err)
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
