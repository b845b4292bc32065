package fluidkv

import (
	"context"
	"errors"
	"fmt"
	"math"
	"testing"

	"github.com/fluidkv/fluidkv/internal/trial"
	"github.com/fluidkv/fluidkv/pmem"
)

// hoard takes all of the pool's free chunks but left, until it is called to give them back.
func (r *runner) hoard(left int) (giveBack func()) {
	var taken []pmem.Addr
	for r.pool.Spares(left+1) > left {
		addr, err := r.pool.AllocChunk(pmem.ChunkSize, 0)
		must(r.t, err)
		taken = append(taken, addr)
	}
	return func() { r.free(taken, pmem.ChunkSize) }
}

// hoardSlots is hoard for the bytes between the tables.
func (r *runner) hoardSlots(left int64) (giveBack func()) {
	var taken []pmem.Addr
	for r.pool.SpareSlots(left+1) > left {
		addr, err := r.pool.AllocSlots(pmem.SlotSize)
		must(r.t, err)
		taken = append(taken, addr)
	}
	return func() { r.free(taken, pmem.SlotSize) }
}

func (r *runner) free(taken []pmem.Addr, size int) {
	for _, addr := range taken {
		r.pool.Free(addr, size)
	}
}

// The tombstones take more than the gaps between the tables, so the chunk must come back often.
func TestOneFreeChunkIsEnoughToDeleteEverything(t *testing.T) {
	skipBulk(t)
	const records = 60_000
	key := func(i int) []byte { return append(scatteredKey(i), make([]byte, 150)...) }
	r := newRunner(t, Options{MaxSize: 64 << 20, MemoryBudget: defaultBudget}, hooks{manual: true})
	r.load(0, records, key, 8)
	r.compact()
	defer r.hoard(1)()
	defer r.hoardSlots(pmem.ChunkSize / 2)()
	for i := range records {
		must(t, r.Delete(key(i)))
	}
	r.compact()
	r.wantKeys(r.DB, nil)
}

// halfDeleted returns a store whose logs are half dead, and whose tables lie in many ranges.
func halfDeleted(t *testing.T) (r *runner, verify func()) {
	const records, size = 32_000, 1000
	r = newRunner(t, Options{MaxSize: 64 << 20}, hooks{manual: true, rangeSize: 128 << 10})
	r.load(0, records, scatteredKey, size)
	r.compact()
	for i := 1; i < records; i += 2 {
		must(t, r.Delete(scatteredKey(i)))
	}
	must(t, errors.Join(r.logs.Close(), r.drainAndMerge(t.Context()), r.retireLogs()))
	r.reclaim()
	return r, func() { r.wantLoaded(r.DB, 0, records, 2, scatteredKey, size) }
}

// A brokenOff context ends once its store has made this many compactions.
type brokenOff struct {
	context.Context //nolint:containedctx // it is one
	db              *DB
	after           int64
}

func (c brokenOff) Err() error {
	if c.db.counters.compactions.Load() >= c.after {
		return context.Canceled
	}
	return nil
}

func TestPassThatIsCutShortLeavesRoomToClean(t *testing.T) {
	skipBulk(t)
	r, verify := halfDeleted(t)
	defer r.hoard(3)()
	allButOne := r.counters.compactions.Load() + int64(r.Stats().Ranges) - 1
	trial.Is(t, r.cleanAll(brokenOff{t.Context(), r.DB, allButOne}, true), context.Canceled)
	r.compact()
	_, dead := r.ledger.Usage()
	r.atMost("dead space", dead, 2*pmem.ChunkSize)
	verify()
}

func TestCleanerDoesNotStartWhatItCannotFinish(t *testing.T) {
	skipBulk(t)
	r, verify := halfDeleted(t)
	defer r.hoard(2)()
	giveBack := r.hoardSlots(r.version.Load().ranges.Largest / 2)
	if gained, err := r.clean(t.Context(), math.MaxInt64, 1, keptByCleaner); gained != 0 || err != nil {
		t.Errorf("with no room for tables, clean = %d, %v; want no pass", gained, err)
	}
	giveBack()
	if gained, err := r.clean(t.Context(), math.MaxInt64, 1, keptByCleaner); gained == 0 || err != nil {
		t.Errorf("with room between the tables, clean = %d, %v; want a gain", gained, err)
	}
	verify()
}

// Such records take their space twice: their keys fill tables, and their values keep the logs.
func TestLeastStoreKeepsRoomForRecordsThatKeepTheirLogs(t *testing.T) {
	skipBulk(t)
	random := trial.Rand(t)
	for _, c := range []struct{ keySize, valueSize, perChunk int }{{200, 129, 10_900}, {250, 300, 6890}} {
		t.Run(fmt.Sprintf("%d+%d B", c.keySize, c.valueSize), func(t *testing.T) {
			r := newRunner(t, Options{MaxSize: leastMaxSize, MemoryBudget: defaultBudget}, hooks{manual: true})
			var live [][]byte
			for range 2 {
				for {
					key := trial.Bytes(random, c.keySize)
					if err := r.Put(key, make([]byte, c.valueSize)); err != nil {
						trial.Is(t, err, ErrNoSpace)
						break
					}
					if live = append(live, key); len(live) == c.perChunk {
						must(t, r.drain())
					}
				}
				r.compact()
				for ; len(live) > 0; live = live[1:] {
					must(t, r.Delete(live[0]))
				}
				r.compact()
				r.wantKeys(r.DB, nil)
			}
		})
	}
}
