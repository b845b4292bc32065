package fluidkv

import (
	"testing"
	"time"
)

// awaitSleep returns once no timer is set and nothing runs.
func (r *runner) awaitSleep() {
	r.t.Helper()
	r.await("asleep", func(Stats) bool {
		r.bg.mu.Lock()
		defer r.bg.mu.Unlock()
		if !r.asleep.Load() || r.bg.jobs > 0 || r.bg.chores != [chores]bool{} {
			return false
		}
		if r.bg.timer.Stop() {
			r.t.Fatal("the store sleeps with its timer set")
		}
		return true
	})
}

func TestIdleStoreSleepsUntilItIsUsed(t *testing.T) {
	t.Parallel()
	r := newRunner(t, Options{Durability: Buffered}, hooks{})
	r.load(0, 100_000, scatteredKey, 8)
	r.awaitSleep()
	asleep := r.Stats()
	r.put("k", "v")
	r.await("synced", func(s Stats) bool { return s.Fences > asleep.Fences })
}

func TestControllerFollowsTheLoad(t *testing.T) {
	const records = 100_000
	r := newRunner(t, Options{}, hooks{})
	next := 0
	run := func(state string, reads, writes int, reached func(Stats) bool) {
		t.Helper()
		for deadline := time.Now().Add(time.Minute); !reached(r.Stats()); next += writes {
			r.load(next, next+writes, func(i int) []byte { return scatteredKey(i % records) }, 8)
			for i := range reads {
				_, err := r.Has(scatteredKey(i))
				must(t, err)
			}
			if time.Now().After(deadline) {
				t.Fatalf("the store never reached the state %q: %+v", state, r.Stats())
			}
		}
	}
	tolerant := func(s Stats) bool {
		return s.Workload == WorkloadWriteHeavy && s.BufferTreeThreshold > 1 && s.BufferStore.Trees > 1
	}
	run("tolerant", 0, 1000, tolerant)
	run("eager", 1000, 100, func(s Stats) bool { return s.Workload == WorkloadReadHeavy && s.BufferTreeThreshold == 1 })
	run("drained", 1000, 0, func(s Stats) bool {
		return s.Workload == WorkloadReadOnly && s.FastStore.Records == 0 && s.BufferStore.Records == 0
	})
	run("tolerant again", 0, 1000, tolerant)
}

func TestFixedThresholdIgnoresTheLoad(t *testing.T) {
	r := newRunner(t, Options{Tuning: Tuning{BufferTrees: 3}}, hooks{manual: true})
	r.load(0, 10_000, scatteredKey, 8)
	r.compact()
	r.observe(1000, 0)
	for flushes := 1; flushes <= 6; flushes++ {
		r.load(0, 1000, scatteredKey, 8)
		r.catchUp()
		r.wantLoaded(r, 0, 10_000, 1, scatteredKey, 8)
		must(t, r.settle())
		if s := r.Stats(); s.BufferStore.Trees != flushes%3 || s.Workload != WorkloadFixed || s.BufferTreeThreshold != 3 {
			t.Fatalf("after %d flushes: %+v", flushes, s)
		}
	}
}

func TestBudgetHoldsUnderWritersAtFullSpeed(t *testing.T) {
	r := newRunner(t, Options{}, hooks{})
	const writers = 4
	var peak int64
	together(t, writers, sized(150), func(writer, round int) error {
		for i := range 1000 {
			key := scatteredKey((round*writers+writer)*1000 + i)
			if err := r.Put(key, key); err != nil {
				return err
			}
		}
		return nil
	}, func() error {
		s := r.Stats()
		peak = max(peak, s.MemoryUsed)
		return s.BackgroundError
	})
	r.atMost("peak memory", peak, leastBudget)
	if s := r.Stats(); s.Flushes < 2 || s.WriteDelay <= 0 {
		t.Errorf("the writers never met the budget: %+v", s)
	}
}
