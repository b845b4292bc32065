package fluidkv

import (
	"math/rand/v2"
	"testing"

	"github.com/fluidkv/fluidkv/internal/trial"
	"github.com/fluidkv/fluidkv/pmem"
)

func TestOverwritesKeepSpaceBounded(t *testing.T) {
	const keys, size, writers = 30_000, 1000, 2
	r, seed := newRunner(t, Options{}, hooks{}), trial.Rand(t).Uint64()
	r.load(0, keys, scatteredKey, size)
	var peaks [writers]int64
	together(t, writers, max(sized(5*keys/100), 2*keys/100), func(writer, round int) error {
		rng := rand.New(rand.NewPCG(seed, uint64(round*writers+writer)))
		for range 100 {
			i := rng.IntN(keys)
			if err := r.Put(scatteredKey(i), valueFor(i, size)); err != nil {
				return err
			}
		}
		peaks[writer] = max(peaks[writer], r.pool.Allocated())
		return nil
	})
	r.atMost("peak space", max(peaks[0], peaks[1]), 2*keys*(8+size)+64<<20)
	r.wantLoaded(r, 0, keys, 1, scatteredKey, size)
}

// thinOut leaves a quarter of the values in each chunk. Of the others it deletes two in three,
// and replaces the third with a small one.
func (r *runner) thinOut(records int) {
	for i := range records {
		switch i % 4 {
		case 1:
			r.load(i, i+1, scatteredKey, 8)
		case 2, 3:
			must(r.t, r.Delete(scatteredKey(i)))
		}
	}
}

func (r *runner) wantThinnedOut(records, size int) {
	r.t.Helper()
	r.wantLoaded(r, 0, records, 4, scatteredKey, size)
	r.wantLoaded(r, 1, records, 4, scatteredKey, 8)
	if n := len(r.keys(r, nil)); n != records/2 {
		r.t.Fatalf("there are %d keys; want %d", n, records/2)
	}
}

func TestCleaningStartsByItselfAfterWritesStop(t *testing.T) {
	t.Parallel()
	const records, size = 8000, 16 << 10
	r := newRunner(t, Options{}, hooks{})
	r.load(0, records, scatteredKey, size)
	r.compact()
	r.thinOut(records)
	r.await("cleaned", func(s Stats) bool { return s.SpaceUsed < records*size/2 })
	r.wantThinnedOut(records, size)
	r.reopen()
	r.wantThinnedOut(records, size)
}

func TestCleaningRespectsSnapshots(t *testing.T) {
	t.Parallel()
	const records, size = 4000, 16 << 10
	r := newRunner(t, Options{}, hooks{})
	r.load(0, records, scatteredKey, size)
	s := r.snapshot()
	r.thinOut(records)
	written := r.Stats().LogBytes
	r.compact()
	if moved := r.Stats().LogBytes - written; moved < records*size/8 {
		t.Fatalf("Compact moved only %d bytes", moved)
	}
	// These would land in the emptied chunks, if those were free.
	r.load(records, 2*records, scatteredKey, size)
	for i := records; i < 2*records; i++ {
		must(t, r.Delete(scatteredKey(i)))
	}
	r.compact()
	r.wantLoaded(s, 0, records, 1, scatteredKey, size)
	r.wantThinnedOut(records, size)
	// The snapshot keeps what it sees, and nothing that came and went after it.
	pinned := r.Stats().SpaceUsed
	r.atMost("space beside the snapshot", pinned, records*size*5/4+32<<20)

	must(t, s.Close())
	r.await("unpinned", func(s Stats) bool { return s.SpaceUsed < pinned-records*size*3/4 })
}

func TestCleaningRevivesNothingThatChangesMeanwhile(t *testing.T) {
	const records, size = 2000, 16 << 10
	var meanwhile func()
	r := newRunner(t, Options{}, hooks{manual: true, tracer: watcher{use: pmem.UseTable, f: func() {
		if meanwhile != nil {
			meanwhile()
		}
	}}})
	r.load(0, records, scatteredKey, size)
	r.thinOut(records)
	must(t, r.drain())
	must(t, r.mergeAll(t.Context()))
	// The cleaner has read the first record by the time that it writes.
	meanwhile = func() {
		meanwhile = nil
		for i := 0; i < records; i += 8 {
			must(t, r.Delete(scatteredKey(i)))
			r.load(i+4, i+5, scatteredKey, 16)
		}
	}
	if must(t, r.settle()); meanwhile != nil {
		t.Fatal("nothing was cleaned")
	}
	r.inEachStage(func() {
		r.wantLoaded(r, 4, records, 8, scatteredKey, 16)
		for i := 0; i < records; i += 8 {
			r.wantAbsent(r, string(scatteredKey(i)))
		}
	})
}
