package fluidkv

import (
	"sync/atomic"
	"time"

	"github.com/fluidkv/fluidkv/loadaware"
	"github.com/fluidkv/fluidkv/lst"
)

// Stats describe a store at about one moment. Counters start from zero at Open.
type Stats struct {
	Media            Media      // the medium in use, never MediaAuto
	Durability       Durability // the mode in use
	FlushInstruction string     // such as "clwb"; on MediaFile, the system call

	FastStore   StageStats
	BufferStore StageStats
	StableStore StageStats
	Ranges      int // key ranges, each compacted by itself

	MemoryBudget     int64 // the budget in force
	MemoryUsed       int64 // FastStores, table indexes, filters and buffers, pinned ones included
	MemoryOverBudget int64 // by how much MemoryUsed exceeds the budget

	SpaceUsed        int64 // bytes allocated to the store's files
	SpaceLive        int64 // of those, the bytes of tables, unflushed logs and the values they name
	SpaceReclaimable int64 // of those, the bytes that cleaning could give back

	Reads      int64 // point reads, those of swaps included, and points in time taken
	Writes     int64 // calls that wrote; a batch is one
	Fences     int64 // fences or syncs that those writes cost
	UserBytes  int64 // keys and values written
	LogBytes   int64 // bytes written to logs, moved values included
	TableBytes int64 // bytes written to tables by flushes and compactions

	Flushes     int64
	Compactions int64
	WriteDelay  time.Duration // time that writers were slowed or lent a hand, summed

	Workload            Workload // what the load-aware controller sees
	BufferTreeThreshold int      // how many buffer-trees it lets a range gather

	// BackgroundError is what now keeps flushes or compactions from succeeding, or nil.
	BackgroundError error
}

// StageStats give the size of one stage.
type StageStats struct {
	Records int64 // tombstones and shadowed versions included
	Bytes   int64 // DRAM for FastStore; table bytes on the medium for the others
	Trees   int   // the most that one read may have to search
}

// Workload is the controller's view of the recent mix of reads and writes.
type Workload string

// The workloads that the controller tells apart.
const (
	WorkloadWriteHeavy Workload = "write-heavy" // buffer-trees are tolerated
	WorkloadReadHeavy  Workload = "read-heavy"  // buffer-trees are compacted eagerly
	WorkloadReadOnly   Workload = "read-only"   // only reads arrive: FastStore is drained as well
	WorkloadFixed      Workload = "fixed"       // Tuning.BufferTrees is set
)

// WriteAmplification returns the bytes written to logs and tables for each user byte.
func (s Stats) WriteAmplification() float64 { return ratio(s.LogBytes+s.TableBytes, s.UserBytes) }

// WritesPerFence returns the mean size of a group under horizontal batching.
func (s Stats) WritesPerFence() float64 { return ratio(s.Writes, s.Fences) }

func ratio(a, b int64) float64 {
	if b == 0 {
		return 0
	}
	return float64(a) / float64(b)
}

type counters struct {
	tableBytes, flushes, compactions, writeDelay atomic.Int64

	final atomic.Pointer[Stats] // set by Close
}

// Stats describes the store. It is cheap enough to poll, and holds up no read or write.
// After Close it returns the last state.
func (db *DB) Stats() Stats {
	if db.begin() != nil {
		return *db.counters.final.Load()
	}
	defer db.calls.Done()
	return db.stats()
}

func (db *DB) stats() Stats {
	v, logs, c := db.version.Load(), db.logs.Counters(), &db.counters
	stage := func(s lst.Summary, trees int) StageStats { return StageStats{s.Records, s.Bytes, trees} }
	s := Stats{
		Media: Media(db.pool.Media()), Durability: db.cfg.Durability, FlushInstruction: db.pool.FlushInstruction(),
		BufferStore: stage(v.ranges.Buffered, v.ranges.MostTrees), Ranges: len(v.ranges.All),
		StableStore:  stage(v.ranges.Stable, int(min(v.ranges.Stable.Tables, 1))),
		MemoryBudget: db.cfg.MemoryBudget, SpaceUsed: db.pool.Allocated(),
		Reads: db.readers.Entered(), Writes: logs.Writes, Fences: logs.Fences,
		UserBytes: logs.UserBytes, LogBytes: logs.LogBytes, TableBytes: c.tableBytes.Load(),
		Flushes: c.flushes.Load(), Compactions: c.compactions.Load(), WriteDelay: time.Duration(c.writeDelay.Load()),
	}
	values, _ := db.ledger.Usage()
	live := values + v.ranges.Buffered.SlotBytes + v.ranges.Stable.SlotBytes
	for x := range v.indexes {
		s.FastStore = StageStats{s.FastStore.Records + x.Records(), s.FastStore.Bytes + x.Memory(), s.FastStore.Trees + 1}
		live += x.LogBytes()
	}
	s.SpaceLive = min(live, s.SpaceUsed)
	s.SpaceReclaimable = max(s.SpaceUsed-s.SpaceLive-db.reserveBytes(), 0)
	s.MemoryUsed = db.memoryUsed(v)
	s.MemoryOverBudget = max(s.MemoryUsed-s.MemoryBudget, 0)

	db.bg.mu.Lock()
	defer db.bg.mu.Unlock()
	s.Workload = [...]Workload{loadaware.WriteHeavy: WorkloadWriteHeavy, loadaware.ReadHeavy: WorkloadReadHeavy, loadaware.ReadOnly: WorkloadReadOnly}[db.bg.controller.Load()]
	if db.cfg.Tuning.BufferTrees > 0 {
		s.Workload = WorkloadFixed
	}
	s.BufferTreeThreshold, s.BackgroundError = db.bg.controller.Threshold(), db.backgroundError()
	return s
}
