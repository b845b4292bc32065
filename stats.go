package fluidkv

import "time"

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

	Reads      int64 // point reads and iterators opened
	Writes     int64 // calls that wrote; a batch is one
	Fences     int64 // fences or syncs that those writes cost
	UserBytes  int64 // keys and values written
	LogBytes   int64 // bytes written to logs, moved values included
	TableBytes int64 // bytes written to tables by flushes and compactions

	Flushes     int64
	Compactions int64
	WriteDelay  time.Duration // time that writers were slowed or lent a hand, summed

	Load                Load // what the load-aware controller sees
	BufferTreeThreshold int  // how many buffer-trees it lets a range gather

	// BackgroundError is what now keeps flushes or compactions from succeeding, or nil.
	BackgroundError error
}

// StageStats give the size of one stage.
type StageStats struct {
	Records int64 // tombstones and shadowed versions included
	Bytes   int64 // DRAM for FastStore; table bytes on the medium for the others
	Trees   int   // FastStore: active and frozen; the others: the most in any one range
}

// Load is the controller's view of the recent mix of reads and writes.
type Load string

// The loads that the controller tells apart.
const (
	LoadWriteHeavy Load = "write-heavy" // buffer-trees are tolerated
	LoadReadHeavy  Load = "read-heavy"  // buffer-trees are compacted eagerly
	LoadReadOnly   Load = "read-only"   // FastStore is drained as well
	LoadFixed      Load = "fixed"       // Tuning.BufferTrees is set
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
