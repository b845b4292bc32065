package fluidkv

import (
	"bytes"
	"encoding/binary"
	"testing"

	"github.com/fluidkv/fluidkv/pmem"
)

// loadInFlushes loads small records on a manual store as a background that keeps up would.
func (r *runner) loadInFlushes(records, perFlush int, key func(int) []byte) {
	r.t.Helper()
	for i := 0; i < records; i += perFlush {
		r.load(i, min(i+perFlush, records), key, 8)
		if s := r.Stats(); s.MemoryOverBudget > 0 {
			r.t.Fatalf("over the budget at record %d: %+v", i, s)
		}
		r.catchUp()
	}
}

func TestWriteCostAndSettledSize(t *testing.T) {
	skipBulk(t)
	const perFlush = 2048
	records := sized(200 * perFlush)
	r := newRunner(t, Options{}, hooks{manual: true, rangeSize: 4 << 20})
	r.loadInFlushes(records, perFlush, scatteredKey)
	s := r.Stats()
	r.atMost("bytes written to tables", s.TableBytes, 6*s.UserBytes)
	r.atMost("buffer-trees in a range", int64(s.BufferStore.Trees), 3*int64(s.BufferTreeThreshold))

	r.compact()
	s = r.Stats()
	r.atMost("settled size", s.SpaceLive, s.UserBytes*115/100)
	r.atMost("space beside that and the reserve", s.SpaceUsed-s.SpaceLive-r.reserveBytes(), 1<<20+s.SpaceLive/8)
	r.wantLoaded(r, 0, records, 101, scatteredKey, 8)
}

func TestNoKeyPatternPutsAllWorkInOneRange(t *testing.T) {
	skipBulk(t)
	prefix := bytes.Repeat([]byte("tenant/0042/"), 20)
	for name, key := range map[string]func(int) []byte{
		"random":     scatteredKey,
		"sequential": ascendingKey,
		"reverse":    func(i int) []byte { return ascendingKey(1<<40 - i) },
		"a moving hot range": func(i int) []byte {
			return ascendingKey(i<<24 + int(binary.BigEndian.Uint64(scatteredKey(i))>>26))
		},
		"a long common prefix": func(i int) []byte { return append(bytes.Clone(prefix), scatteredKey(i)...) },
	} {
		t.Run(name, func(t *testing.T) {
			records := sized(120_000)
			r := newRunner(t, Options{}, hooks{manual: true, rangeSize: int64(records) * 16 / 8})
			r.loadInFlushes(records, records/64, key)
			s, ranges := r.Stats(), r.version.Load().ranges
			r.atMost("bytes written to tables", s.TableBytes, 6*s.UserBytes)
			r.atMost("the largest range", ranges.Largest, (ranges.Buffered.SlotBytes+ranges.Stable.SlotBytes)/3)
			r.wantLoaded(r, 0, records, 53, key, 8)
		})
	}
}

func TestRangesSplitAndJoinWithTheData(t *testing.T) {
	skipBulk(t)
	const records, rangeSize = 100_000, 256 << 10
	r := newRunner(t, Options{}, hooks{manual: true, rangeSize: rangeSize})
	r.loadInFlushes(records, records/2, ascendingKey)
	r.compact()
	if s := r.Stats(); int64(s.Ranges) < s.StableStore.Bytes/rangeSize || int64(s.Ranges) > 4*s.StableStore.Bytes/rangeSize {
		t.Fatalf("%d bytes lie in %d ranges", s.StableStore.Bytes, s.Ranges)
	}
	must(t, r.DeleteRange(ascendingKey(100), ascendingKey(records-100)))
	r.observe(0, 0)
	r.catchUp()
	r.atMost("ranges after the deletion", int64(r.Stats().Ranges), 2)
	r.reopen()
	r.wantLoaded(r, 0, 100, 1, ascendingKey, 8)
	r.wantLoaded(r, records-100, records, 1, ascendingKey, 8)
	if n := len(r.keys(r, nil)); n != 200 {
		t.Errorf("%d keys are left of 200", n)
	}
}

func TestTablesThatOverlapNothingMove(t *testing.T) {
	skipBulk(t)
	const records = 200_000
	r := newRunner(t, Options{}, hooks{manual: true, rangeSize: 1 << 20})
	r.loadInFlushes(records, records/8, ascendingKey)
	r.compact()
	s := r.Stats()
	if s.Compactions < 2 || s.Ranges < 2 || s.StableStore.Records != records {
		t.Fatalf("too little has happened: %+v", s)
	}
	r.atMost("bytes written for sequential keys", s.TableBytes, s.StableStore.Bytes*11/10)

	// These few span everything, but touch only a table each.
	for _, i := range []int{0, 1000, records / 2, records - 1} {
		r.load(i, i+1, ascendingKey, 8)
	}
	r.compact()
	r.atMost("bytes written for four overwrites", r.Stats().TableBytes-s.TableBytes, 8*pmem.SlotSize)
}

func TestMergesDoNotRewriteLargeValues(t *testing.T) {
	const records, size = 10_000, 1000
	r := newRunner(t, Options{}, hooks{manual: true})
	for i := 0; i < records; i += records / 5 {
		r.load(i, i+records/5, scatteredKey, size)
		must(t, r.drain())
		must(t, r.mergeAll(t.Context()))
	}
	s := r.Stats()
	r.atMost("bytes written to tables", s.TableBytes, s.UserBytes/4)
	r.atMost("bytes written to logs", s.LogBytes, s.UserBytes*11/10)
	r.atMost("table bytes", s.StableStore.Bytes, 40*records)
}

func TestRangesBeingReadAreCompactedFirst(t *testing.T) {
	skipBulk(t)
	const records = 40_000
	for name, read := range map[string]func(r *runner, key []byte){
		"by gets": func(r *runner, key []byte) { _, err := r.Get(key); must(r.t, err) },
		"by seeks": func(r *runner, key []byte) {
			it, err := r.NewIterator(nil)
			must(r.t, err)
			it.SeekGE(key)
			must(r.t, it.Close())
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRunner(t, Options{}, hooks{manual: true, rangeSize: 100 << 10})
			r.load(0, records, ascendingKey, 8)
			r.compact()
			for range 2 {
				r.load(0, records/10, func(i int) []byte { return ascendingKey(10 * i) }, 8)
				must(t, r.drain())
			}
			all := r.version.Load().ranges.All
			hot, warm := all[len(all)-2].Start, all[1].Start
			for range 10_000 {
				read(r, hot)
				read(r, hot)
				read(r, hot)
				read(r, warm)
			}
			r.observe(1000, 0)
			trees := func(key []byte) int { return len(r.version.Load().ranges.Of(key).BufferTrees()) }
			for more := true; more && trees(hot) > 0; {
				var err error
				more, err = r.step()
				must(t, err)
			}
			if trees(hot) != 0 || trees(warm) != 2 {
				t.Fatalf("the range read most has %d buffer-trees, and the one read less has %d", trees(hot), trees(warm))
			}
			if must(t, r.settle()); trees(warm) != 0 || trees(nil) != 2 {
				t.Errorf("in the end the range read less has %d, and one never read has %d", trees(warm), trees(nil))
			}
		})
	}
}

func TestOneHotKeyLevelsOff(t *testing.T) {
	skipBulk(t)
	for _, size := range []int{8, 1000} {
		r := newRunner(t, Options{}, hooks{manual: true})
		key, value := []byte("hot"), valueFor(1, size)
		rounds, perRound := sized(128), 2<<20/(size+256)
		var space, memory, unflushed int64
		for range rounds {
			for range perRound {
				if err := r.Put(key, value); err != nil {
					t.Fatal(err)
				}
			}
			s := r.Stats()
			space, memory = max(space, s.SpaceUsed), max(memory, s.MemoryUsed)
			unflushed = max(unflushed, s.FastStore.Records*s.LogBytes/s.Writes)
			must(t, r.flushFrozen(1))
			must(t, r.settle())
		}
		r.atMost("space", space, 64<<20)
		r.atMost("memory", memory, leastBudget)
		r.atMost("log bytes to replay", unflushed, 2*leastLogBytes)
		s := r.Stats()
		r.atMost("records in tables", s.BufferStore.Records+s.StableStore.Records, int64(s.BufferTreeThreshold)+1)
		r.want(r, "hot", string(value))
	}
}
