package fluidkv

import (
	"bytes"
	"fmt"
	"testing"
)

func TestDeletingEverythingShrinksTheFiles(t *testing.T) {
	skipBulk(t)
	const small, large = 50_000, 5000
	for name, deleteAll := range map[string]func(*runner){
		"by range": func(r *runner) { must(r.t, r.DeleteRange(nil, nil)) },
		"by key": func(r *runner) {
			for i := range small + large {
				must(r.t, r.Delete(scatteredKey(i)))
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRunner(t, Options{}, hooks{})
			r.load(0, small, scatteredKey, 96)
			r.load(small, small+large, scatteredKey, 16<<10)
			deleteAll(r)
			r.compact()
			s := r.Stats()
			r.atMost("space", s.SpaceUsed, 32<<20)
			r.atMost("records and tombstones", s.FastStore.Records+s.BufferStore.Records+s.StableStore.Records, 0)
			r.reopen()
			r.wantKeys(r, nil)
		})
	}
}

func TestDeleteRangeCostsTheSameForAnyNumberOfKeys(t *testing.T) {
	skipBulk(t)
	const records = 100_000
	r := newRunner(t, Options{}, hooks{manual: true, rangeSize: 256 << 10})
	r.load(0, records, ascendingKey, 8)
	r.compact()
	cost := func(from, to int) [3]int64 {
		before := r.Stats()
		must(t, r.DeleteRange(ascendingKey(from), ascendingKey(to)))
		must(t, r.drain())
		after := r.Stats()
		return [3]int64{after.LogBytes - before.LogBytes, after.TableBytes - before.TableBytes, after.Fences - before.Fences}
	}
	if ten, many := cost(0, 10), cost(20, records-10); ten != many {
		t.Errorf("log bytes, table bytes and fences are %v for ten keys, and %v for many", ten, many)
	}
	if n := len(r.keys(r, nil)); n != 20 {
		t.Errorf("%d keys are left of 20", n)
	}
	r.atMost("dead records that two scans stepped over", r.bg.crawled.Load(), records/50)
}

func TestTombstonesOfAbsentKeysAreNeverWritten(t *testing.T) {
	r := newRunner(t, Options{}, hooks{manual: true})
	r.load(0, 1000, ascendingKey, 8)
	r.compact()
	r.load(1000, 2000, ascendingKey, 8)
	for i := 1000; i < 3000; i++ {
		must(t, r.Delete(ascendingKey(i)))
	}
	must(t, r.drain())
	r.atMost("buffered records", r.Stats().BufferStore.Records, 0)
}

// pop takes the first key of a queue, and returns the dead records that it stepped over.
func (r *runner) pop(queue, want []byte) (crawled int64) {
	before := r.bg.crawled.Load()
	it, err := r.NewIterator(&IterOptions{Prefix: queue})
	must(r.t, err)
	if !it.First() || !bytes.Equal(it.Key(), want) {
		r.t.Fatalf("the head is %x, %v; want %x", it.Key(), it.Err(), want)
	}
	must(r.t, r.Delete(it.Key()))
	must(r.t, it.Close())
	return r.bg.crawled.Load() - before
}

// Seeks jump the dead head of one queue. With several, early flushes and merges remove them.
func TestQueuePopsDoNotCrawl(t *testing.T) {
	for _, c := range []struct{ queues, waiting, mostCrawled int }{{1, 0, 4}, {1, 5000, 4}, {3, 0, 200}, {3, 5000, 200}} {
		t.Run(fmt.Sprintf("%d items in %d queues", c.waiting, c.queues), func(t *testing.T) {
			r := newRunner(t, Options{}, hooks{manual: true})
			item := func(i int) []byte { return append([]byte{byte(i % c.queues)}, ascendingKey(i)...) }
			r.load(0, c.waiting, item, 8)
			r.compact()
			pops := sized(16_000)
			var crawled [2]int64
			for i := range pops {
				r.load(i+c.waiting, i+c.waiting+1, item, 8)
				crawled[2*i/pops] += r.pop(item(i)[:1], item(i))
				if r.bg.controller.ShouldFlush(r.fastStoreState(r.version.Load())) {
					r.catchUp()
				}
			}
			r.atMost("dead records for each pop at first", crawled[0]/int64(pops/2), int64(c.mostCrawled))
			r.atMost("dead records for each pop later", crawled[1]/int64(pops/2), int64(c.mostCrawled))
		})
	}
}
