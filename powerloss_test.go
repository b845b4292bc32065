package fluidkv

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/fluidkv/fluidkv/internal/crashsim"
	"github.com/fluidkv/fluidkv/pmem"
)

// situations are those in which the power must have failed, in every mode.
var situations = []string{
	"first open/manifest", "first open/space", "growth", "write/manifest", "group/done", "chunk reuse",
	"flush/table", "flush/manifest", "compaction/table", "compaction/manifest", "split/manifest", "join/manifest",
	"cleaning/table", "cleaning/manifest", "moved values", "checkpoint/manifest", "compact/manifest",
	"close/manifest", "close/done", "reopen/manifest",
	"second crash in recovery/log", "second crash in recovery/table", "second crash in recovery/manifest",
	"second crash in recovery/done", "second crash in after recovery/log",
}

func TestPowerLossKeepsEveryPromise(t *testing.T) {
	skipBulk(t)
	first := faultSeed(t)
	inEachMode(t, func(t *testing.T, opts Options) {
		images, met := 0, make(map[string]bool)
		unmet := func() []string {
			return slices.DeleteFunc(slices.Clone(situations), func(s string) bool { return met[s] })
		}
		for seed := first; images < scaled(500, 10_000)/4 || len(unmet()) > 0; seed++ {
			if seed > first+100 {
				t.Fatalf("the power never failed in %q", unmet())
			}
			passed := t.Run(fmt.Sprint("seed-", seed), func(t *testing.T) {
				r := newRig(t, opts, seed, 1, 2)
				must(t, r.run(r.script()))
				must(t, r.disk.State().Compare(r.dir))
				n, err := r.examineAll()
				if images += n; err != nil {
					t.Fatalf("%v\nFLUIDKV_SEED=%d replays this", err, seed)
				}
				for situation := range r.met {
					met[situation] = true
				}
			})
			if !passed {
				return
			}
		}
		t.Logf("%d images", images)
	})
}

// The seed gives the writes here, but the scheduler decides how they and the background
// interleave. That is what spreads them over several logs.
func TestPowerLossAmongConcurrentWriters(t *testing.T) {
	first := faultSeed(t)
	inEachMode(t, func(t *testing.T, opts Options) {
		for seed := range uint64(scaled(1, 10)) {
			t.Run(fmt.Sprint("seed-", first+seed), func(t *testing.T) {
				r := newRig(t, opts, first+seed, 4, scaled(4, 16))
				r.hooks.manual, r.hooks.tracer, r.opts.Tuning.CompactionPartitions = false, yieldingDisk{r.disk}, 2
				r.phase = "first open"
				must(t, r.open())
				clear(r.moments) // the other test has those
				r.mu.Lock()
				r.phase = "write"
				r.mu.Unlock()
				must(t, errors.Join(r.writeTogether(), r.close()))
				if s := r.db.Stats(); s.Flushes == 0 || opts.Durability == Durable && s.WritesPerFence() <= 1 {
					t.Errorf("%d flushes and %.2f writes per fence; want flushes and groups", s.Flushes, s.WritesPerFence())
				}
				_, err := r.examineAll()
				must(t, err)
			})
		}
	})
}

// A yieldingDisk lets others run between a store and its persist, even on one processor.
type yieldingDisk struct{ *crashsim.Disk }

func (d yieldingDisk) Store(addr pmem.Addr, b []byte) {
	d.Disk.Store(addr, b)
	runtime.Gosched()
}

func (r *rig) writeTogether() error {
	errs := make([]error, len(r.histories))
	var writers sync.WaitGroup
	for i, h := range r.histories {
		writers.Go(func() {
			for round := 0; round < 4 && errs[i] == nil; round++ {
				if errs[i] = h.write(r.db, 40); errs[i] == nil {
					errs[i] = h.synced(r.db.Sync())
				}
				if i == 0 && round == 2 && errs[i] == nil {
					errs[i] = r.db.Compact(context.Background())
				}
			}
		})
	}
	writers.Wait()
	return errors.Join(errs...)
}

func TestOneSeedGivesTheSameCrashImages(t *testing.T) {
	skipBulk(t)
	seed := faultSeed(t)
	inEachMode(t, func(t *testing.T, opts Options) {
		var digests [2][]uint64
		for i := range digests {
			r := newRig(t, opts, seed, 1, 1)
			must(t, r.run(r.script()))
			for _, m := range r.sampled() {
				digests[i] = append(digests[i], m.state.PowerLoss(m.seed).Digest())
			}
		}
		if len(digests[0]) == 0 || !slices.Equal(digests[0], digests[1]) {
			t.Errorf("two runs gave the images\n%x\n%x", digests[0], digests[1])
		}
	})
}

func TestSimulatorCatchesDroppedPersists(t *testing.T) {
	skipBulk(t)
	seed := faultSeed(t)
	inEachMode(t, func(t *testing.T, opts Options) {
		for _, dropped := range []pmem.Use{pmem.UseLog, pmem.UseTable, pmem.UseManifest, pmem.UseSpace} {
			if dropped == pmem.UseSpace && opts.Media != MediaFile {
				continue // on PM, only the first Open syncs space
			}
			t.Run(useNames[dropped], func(t *testing.T) {
				for try := range uint64(10) {
					r := newRig(t, opts, seed+try, 1, 2)
					steps := r.script()
					must(t, r.run(steps[:1]))
					r.disk.Drop = func(use pmem.Use) bool { return use == dropped }
					must(t, r.run(steps[1:12]))
					if _, err := r.examineAll(); err != nil {
						t.Logf("caught: %.200v", err)
						return
					}
				}
				t.Error("every image was sound")
			})
		}
	})
}

func TestNoReaderSeesAWriteBeforeItIsDurable(t *testing.T) {
	for _, media := range []Media{MediaEmulatedPM, MediaFile} {
		r := newRig(t, Options{Media: media}, 0, 0, 0)
		must(t, r.open())
		key := []byte("key")
		must(t, r.db.Put(key, []byte("old")))
		var looked atomic.Int32
		r.disk.Watch = func(crashsim.Point) error {
			looked.Add(1)
			if value, err := r.db.Get(key); string(value) != "old" {
				t.Errorf("%v: before the persist, Get = %q, %v", media, value, err)
			}
			return nil
		}
		must(t, r.db.Put(key, []byte("new")))
		if r.disk.Watch = nil; looked.Load() == 0 {
			t.Errorf("%v: Put persisted nothing", media)
		}
	}
}

func TestBufferedStoreSyncsItself(t *testing.T) {
	r := newRig(t, Options{Media: MediaFile, Durability: Buffered}, 1, 1, 0)
	noted, logged := make(chan struct{}, 1), false
	r.disk.Watch = func(p crashsim.Point) error {
		if logged && len(noted) == 0 {
			noted <- struct{}{}
		}
		logged = logged || p.Use == pmem.UseLog
		return nil
	}
	r.hooks = hooks{tracer: r.disk}
	must(t, r.open())
	must(t, r.histories[0].write(r.db, 1))
	<-noted
	e := examiner{rig: r}
	for seed := range uint64(5) {
		must(t, e.recoverFrom(r.disk.State().PowerLoss(seed), []window{{1, 1}}, nil, seed, 0))
	}
}
