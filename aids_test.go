package fluidkv

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/fluidkv/fluidkv/lst"
	"github.com/fluidkv/fluidkv/pmem"
)

// withSpoiled flips a bit in the units [from, to) of each table of t, for as long as f runs.
// Unit 0 is the index block. A get that succeeds meanwhile has read none of them.
func (r *runner) withSpoiled(t *lst.Tree, from, to int, f func()) {
	r.t.Helper()
	file, err := os.OpenFile(filepath.Join(r.dir, pmem.PoolName), os.O_RDWR, 0)
	must(r.t, err)
	defer file.Close()
	flip := func() {
		for _, table := range t.AllTables() {
			for unit := from; unit < min(to, table.Bytes()/lst.UnitSize); unit++ {
				b, at := []byte{0}, int64(table.Addr)+int64(unit)*lst.UnitSize+100
				_, err := file.ReadAt(b, at)
				b[0] ^= 1
				_, err2 := file.WriteAt(b, at)
				must(r.t, errors.Join(err, err2))
			}
		}
	}
	flip()
	defer flip()
	f()
}

// spoiledGets returns how many gets of the records [from, to) meet a damaged block.
func (r *runner) spoiledGets(from, to int) (n int64) {
	r.t.Helper()
	for i := from; i < to; i++ {
		if _, err := r.Get(scatteredKey(i)); errors.Is(err, ErrCorrupt) {
			n++
		} else if !errors.Is(err, ErrNotFound) {
			must(r.t, err)
		}
	}
	return n
}

func (r *runner) onlyRange() []*lst.Tree {
	r.t.Helper()
	all := r.version.Load().ranges.All
	if len(all) != 1 {
		r.t.Fatalf("there are %d ranges", len(all))
	}
	return all[0].Trees
}

const everyUnit = 1 << 10

func TestFiltersSpareAReadTheBufferTrees(t *testing.T) {
	skipBulk(t)
	const records = 20_000
	for _, off := range []bool{false, true} {
		r := newRunner(t, Options{Tuning: Tuning{NoFilters: off}}, hooks{manual: true})
		r.load(0, records, scatteredKey, 8)
		r.compact()
		r.load(records, records+records/10, scatteredKey, 8)
		r.catchUp()
		if tree := r.onlyRange()[0]; tree.Tier == lst.StableTier || tree.HasFilter() {
			t.Fatalf("before any read, the newest tree is %+v", tree)
		}
		r.wantLoaded(r, 0, records, 1, scatteredKey, 8)
		must(t, r.settle())
		r.withSpoiled(r.onlyRange()[0], 0, everyUnit, func() {
			if n := r.spoiledGets(0, records); !off {
				r.atMost("gets that read a tree without their key", n, records/20)
			} else if n < records*9/10 {
				t.Errorf("with NoFilters only %d gets of %d read the tree", n, records)
			}
		})
		r.wantLoaded(r, records, records+records/10, 1, scatteredKey, 8)
	}
}

func TestAfterCompactAGetReadsOneBlock(t *testing.T) {
	skipBulk(t)
	const records = 50_000
	r := newRunner(t, Options{}, hooks{manual: true})
	r.load(0, records, scatteredKey, 8)
	r.compact()
	stable := r.onlyRange()[0]
	r.withSpoiled(stable, 0, 1, func() {
		// Only a key that starts a block ties with its mark in the guide.
		r.atMost("gets that read an index block", r.spoiledGets(0, records), records/20)
	})
	r.withSpoiled(stable, 1, 2, func() {
		r.atMost("gets that read their table's first data block", r.spoiledGets(0, records), records/20)
	})
	r.spoiledGets(records, 2*records) // misses pay for the stable tree's filter
	must(t, r.settle())
	r.withSpoiled(stable, 0, everyUnit, func() {
		r.atMost("gets of absent keys that read anything", r.spoiledGets(records, 2*records), records/20)
	})
}

func TestOpenReadsNoTable(t *testing.T) {
	const records = 20_000
	r := newRunner(t, Options{}, hooks{manual: true})
	r.load(0, records, scatteredKey, 8)
	r.compact()
	r.put("unflushed", "v")
	r.withSpoiled(r.onlyRange()[0], 0, everyUnit, func() {
		r.reopen()
		r.want(r, "unflushed", "v")
		if n := r.spoiledGets(0, records); n != records {
			t.Errorf("%d gets of %d met the damage", n, records)
		}
	})
}

func TestAidsAndThenFastStoreGiveWayToTheIndexes(t *testing.T) {
	skipBulk(t)
	const records, warning = 100_000, "outgrown the memory budget"
	r := newRunner(t, Options{}, hooks{manual: true})
	r.load(0, records, scatteredKey, 8)
	r.compact()
	r.spoiledGets(records, 2*records)
	must(t, r.settle())
	fullAids, fullFastStore := r.aids.total(), r.version.Load().active.Limits().Memory
	var sawAidsAloneShrink, sawFastStoreShrink bool
	// Each of these keys is a table, whose index entry holds it twice.
	longKey := func(i int) []byte { return append([]byte{0xff, 0xff, 0xff, 0xff}, randomBytes(uint64(i), 12<<10)...) }
	loaded := 0
	for ; r.heard.count(warning) == 0; loaded++ {
		if s := r.Stats(); s.MemoryOverBudget > 0 || loaded > 2000 {
			t.Fatalf("after %d long keys there is no warning: %+v", loaded, s)
		}
		r.load(loaded, loaded+1, longKey, 8)
		must(t, r.drain())
		fastStore, _ := r.divideBudget()
		sawAidsAloneShrink = sawAidsAloneShrink || r.aids.total() < fullAids && fastStore == fullFastStore
		if sawFastStoreShrink = fastStore < fullFastStore; sawFastStoreShrink && r.aids.total() > 0 {
			t.Fatalf("FastStore is down to %d bytes while the aids keep %d", fastStore, r.aids.total())
		}
	}
	if !sawAidsAloneShrink || !sawFastStoreShrink {
		t.Errorf("the aids gave way first: %v; FastStore gave way: %v", sawAidsAloneShrink, sawFastStoreShrink)
	}

	r.load(loaded, 2*loaded, longKey, 8)
	r.compact()
	if s := r.Stats(); s.MemoryOverBudget <= 0 || s.MemoryUsed != s.MemoryBudget+s.MemoryOverBudget || r.heard.count(warning) != 1 {
		t.Errorf("after %d warnings: %+v", r.heard.count(warning), s)
	}
	r.reopen()
	if r.heard.count(warning) != 2 {
		t.Error("opening with too small a budget gives no warning")
	}
	r.wantLoaded(r, 0, 2*loaded, 1, longKey, 8)
	r.wantLoaded(r, 0, records, 17, scatteredKey, 8)
}
