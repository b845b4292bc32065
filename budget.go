package fluidkv

import (
	"cmp"

	"github.com/fluidkv/fluidkv/faststore"
	"github.com/fluidkv/fluidkv/internal/arena"
	"github.com/fluidkv/fluidkv/stablestore"
)

// The budget goes, in this order, to buffers, the table indexes, two FastStores and the aids.
// So as the table indexes grow the aids give way first, and then FastStore.
const (
	fastStorePercent = 28 // of the budget, for each of the two
	leastFastStore   = 512 << 10
	workerBuffers    = 256 << 10

	// The unflushed logs grow with the store, between bounds that keep flushes worth their
	// while and recovery short.
	leastLogBytes, mostLogBytes = 16 << 20, 256 << 20
)

// buffersCost is set aside for the jobs' and logs' buffers, and for edits of the manifest.
func (db *DB) buffersCost() int64 {
	return min(db.cfg.MemoryBudget/32, 8<<20) + int64(db.cfg.allWorkers+1)*workerBuffers
}

func indexCost(rs *stablestore.Ranges) int64 { return rs.Buffered.IndexCost + rs.Stable.IndexCost }

// divideBudget returns the memory for one FastStore, and for all aids.
func (db *DB) divideBudget() (fastStore, aids int64) {
	free := db.cfg.MemoryBudget - db.buffersCost() - indexCost(db.version.Load().ranges)
	fastStore = max(min(db.cfg.MemoryBudget/100*fastStorePercent, free/2, faststore.MaxMemory), leastFastStore)
	if fastStore > 2*arena.HugePage {
		fastStore &^= arena.HugePage - 1
	}
	return fastStore, free - 2*fastStore
}

func (db *DB) indexLimits(first int64) faststore.Limits {
	memory, _ := db.divideBudget()
	logBytes := min(max(db.pool.InUse()/8, leastLogBytes), mostLogBytes)
	if values, _ := db.ledger.Usage(); values > db.pool.InUse()/8 {
		logBytes /= 2 // an unflushed large value may hide a dead one, which no cleaner can see
	}
	if db.cfg.MaxSize > 0 {
		logBytes = min(logBytes, db.cfg.MaxSize/8)
	}
	if first <= memory/2 {
		first = 0
	}
	return faststore.Limits{Memory: memory, LogBytes: cmp.Or(db.cfg.logLimit, logBytes), First: first}
}

// newIndex returns an index for FastStore that has room for a write of this much memory.
func (db *DB) newIndex(first int64, busy bool) (*faststore.Index, error) {
	limits := db.indexLimits(first)
	limits.Busy = busy
	x, err := faststore.NewIndex(limits, db.logs.Len())
	if err == nil {
		x.ID = db.manifest.NewID()
	}
	return x, err
}

func (db *DB) memoryUsed(v *version) int64 {
	used, _ := db.pinnedBytes()
	for x := range v.indexes {
		used += x.Memory()
	}
	return used + db.buffersCost() + indexCost(v.ranges) + db.aids.total()
}
