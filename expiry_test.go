package fluidkv

import (
	"errors"
	"math"
	"testing"
	"time"
)

func TestExpiredKeyIsAbsentAndUncoversNothing(t *testing.T) {
	advances := map[string]func(*runner){
		"in FastStore":     func(*runner) {},
		"in a buffer-tree": func(r *runner) { must(r.t, r.drain()) },
		"in StableStore":   (*runner).compact,
		"after reopening":  (*runner).reopen,
	}
	for name, advance := range advances {
		t.Run(name, func(t *testing.T) {
			r := newRunner(t, Options{}, hooks{manual: true})
			for _, key := range []string{"a", "large", "small", "z"} {
				r.put(key, "older")
			}
			r.compact()
			large := valueFor(1, 1000)
			must(t, errors.Join(r.PutTTL([]byte("small"), []byte("newer"), time.Hour), r.PutTTL([]byte("large"), large, time.Hour)))
			advance(r)
			r.pass(time.Hour - 1)
			r.want(r, "small", "newer")
			r.want(r, "large", string(large))

			r.pass(1)
			r.inEachStage(func() {
				r.wantAbsent(r, "small")
				r.wantAbsent(r, "large")
				r.wantKeys(r, nil, "a", "z")
				for _, old := range []string{"newer", "older"} {
					if swapped, err := r.CompareAndSwap([]byte("small"), []byte(old), nil); swapped || err != nil {
						t.Fatalf("a swap from %q gave %v, %v", old, swapped, err)
					}
				}
			})
			if n := r.Stats().StableStore.Records; n != 2 {
				t.Errorf("Compact left %d records, of which 2 are live", n)
			}
		})
	}
}

func TestExpiresAtIsWhatWasWritten(t *testing.T) {
	r := newRunner(t, Options{}, hooks{manual: true})
	now, latest := r.cfg.clock(), time.Unix(0, math.MaxInt64)
	want := map[string]time.Time{
		"ttl": now.Add(time.Minute), "longest ttl": latest, "until": now.Add(time.Hour), "year 9999": latest,
		"zero time": {}, "put again": {}, "swapped": {},
	}
	var b Batch
	b.PutUntil([]byte("until"), valueFor(1, 1000), want["until"])
	b.PutUntil([]byte("year 9999"), nil, time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC))
	b.PutUntil([]byte("zero time"), nil, time.Time{})
	for key, past := range map[string]time.Time{"now": now, "1970": time.Unix(0, 0), "1066": time.Date(1066, 1, 1, 0, 0, 0, 0, time.UTC)} {
		r.put(key, "older")
		b.PutUntil([]byte(key), nil, past)
	}
	must(t, errors.Join(r.Apply(&b), r.PutTTL([]byte("longest ttl"), nil, math.MaxInt64)))
	for _, key := range []string{"ttl", "put again", "swapped"} {
		must(t, r.PutTTL([]byte(key), []byte("v"), time.Minute))
	}
	r.put("put again", "v")
	_, err := r.CompareAndSwap([]byte("swapped"), []byte("v"), []byte("w"))
	must(t, err)

	r.inEachStage(func() {
		it, err := r.NewIterator(nil)
		must(t, err)
		seen := 0
		for key := range it.All() {
			if at, ok := want[string(key)]; !ok || !it.ExpiresAt().Equal(at) {
				t.Errorf("%q expires at %v; want %v, present %v", key, it.ExpiresAt(), at, ok)
			}
			seen++
		}
		if err := it.Close(); err != nil || seen != len(want) {
			t.Fatalf("%d keys of %d are there, %v", seen, len(want), err)
		}
	})
}

func TestSnapshotJudgesExpiryByItsCreation(t *testing.T) {
	r := newRunner(t, Options{}, hooks{manual: true})
	value := valueFor(1, 1000)
	must(t, r.PutTTL([]byte("k"), value, time.Minute))
	early := r.snapshot()
	defer early.Close()
	it, err := r.NewIterator(nil)
	must(t, err)
	defer it.Close()
	r.pass(time.Hour)
	late := r.snapshot()
	defer late.Close()
	r.compact()

	r.want(early, "k", string(value))
	r.wantKeys(early, nil, "k")
	if !it.First() || string(it.Value()) != string(value) {
		t.Errorf("the earlier iterator lost the key: %v", it.Err())
	}
	r.pass(-time.Hour)
	r.wantAbsent(late, "k")
	r.wantKeys(late, nil)
}

func TestTTLMustBePositive(t *testing.T) {
	r := newRunner(t, Options{}, hooks{manual: true})
	r.put("k", "v")
	for _, ttl := range []time.Duration{0, -1, math.MinInt64} {
		wantRefusal(t, r.PutTTL([]byte("k"), nil, ttl), nil, "TTL", ttl.String())
	}
	r.want(r, "k", "v")
}

func TestExpiryGivesSpaceBackWithNoFurtherWrite(t *testing.T) {
	t.Parallel()
	r := newRunner(t, Options{}, hooks{})
	r.load(0, 100, ascendingKey, 8)
	for i := 100; i < 40_000; i++ {
		must(t, r.PutTTL(scatteredKey(i), valueFor(i, 8+i%2*3200), time.Hour))
	}
	r.compact()
	if s := r.Stats(); s.SpaceLive < 60<<20 {
		t.Fatalf("before the expiry: %+v", s)
	}
	// The store is asleep by then, and its own timer has to wake it.
	r.pass(time.Until(time.Unix(0, r.version.Load().ranges.All[0].Stable().ExpiryDue)) - 2*time.Second)
	r.await("emptied", func(s Stats) bool { return s.StableStore.Records == 100 && s.SpaceUsed < 8<<20 })
	r.wantLoaded(r, 0, 100, 1, ascendingKey, 8)
}

func TestFewExpiredRecordsGoInTheEnd(t *testing.T) {
	r := newRunner(t, Options{}, hooks{manual: true})
	r.load(0, 50_000, scatteredKey, 8)
	for i := range 10 {
		must(t, r.PutTTL(ascendingKey(i+1), nil, time.Duration(1)<<(30+i)))
	}
	r.compact()
	before := r.Stats()
	for range 4 {
		r.pass(10 * time.Minute)
		must(t, r.settle())
	}
	after := r.Stats()
	r.atMost("records", after.StableStore.Records, 50_000)
	r.atMost("bytes rewritten", after.TableBytes-before.TableBytes, before.StableStore.Bytes/4)
}
