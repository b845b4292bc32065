package fluidkv

import (
	"context"
	"time"

	"github.com/fluidkv/fluidkv/pmem"
)

const (
	// rescueTime bounds what a put spends on making room before it reports ErrNoSpace.
	rescueTime = time.Second
	// quickPass is how many bytes of tables a cleaner gets through well within rescueTime.
	quickPass = 32 << 20
)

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
	hasty := puts && db.version.Load().ranges.Stable.SlotBytes > quickPass
	if err := db.squeeze(ctx, hasty); err != nil {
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
