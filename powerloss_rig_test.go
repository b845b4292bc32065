package fluidkv

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/fluidkv/fluidkv/internal/crashsim"
	"github.com/fluidkv/fluidkv/pmem"
)

var useNames = map[pmem.Use]string{pmem.UseLog: "log", pmem.UseTable: "table", pmem.UseManifest: "manifest", pmem.UseSpace: "space"}

// A moment is the state of the disk at some point, and what the store had promised by then.
type moment struct {
	situation string
	state     *crashsim.State
	seed      uint64
	// For each history, what must be there after a power loss, and after a kill.
	afterLoss, afterKill []window
}

// A rig runs a store on a simulated disk, and keeps a fair sample of the moments in each
// situation.
type rig struct {
	dir       string
	opts      Options
	hooks     hooks
	disk      *crashsim.Disk
	db        *DB
	histories []*history

	mu        sync.Mutex
	random    *rand.Rand
	phase     string
	keep      int // moments in each situation
	met       map[string]int
	moments   map[string][]moment
	logStarts map[pmem.Addr]int
	windows   func() (afterLoss, afterKill []window)
}

func newRig(t *testing.T, opts Options, seed uint64, writers, keep int) *rig {
	medium := crashsim.PM
	if opts.Media == MediaFile {
		medium = crashsim.File
	}
	opts.Tuning.CompactionPartitions = 1
	r := rigOn(crashsim.Empty(medium), fastDir(t), opts, seed, keep)
	for i := range writers {
		r.histories = append(r.histories, newHistory(seed, i))
	}
	r.windows = func() (afterLoss, afterKill []window) {
		for _, h := range r.histories {
			durable, returned := h.durable.Load(), h.returned.Load()
			afterLoss, afterKill = append(afterLoss, window{durable, h.started.Load()}), append(afterKill, window{returned, h.started.Load()})
		}
		return afterLoss, afterKill
	}
	t.Cleanup(r.abandon)
	return r
}

func rigOn(state *crashsim.State, dir string, opts Options, seed uint64, keep int) *rig {
	r := &rig{
		dir: dir, opts: opts, hooks: tiny(true), disk: crashsim.NewDisk(state), random: rand.New(rand.NewPCG(seed, 1<<32)),
		keep: keep, met: make(map[string]int), moments: make(map[string][]moment), logStarts: make(map[pmem.Addr]int),
	}
	r.hooks.tracer, r.disk.Watch = r.disk, r.watch
	return r
}

func (r *rig) abandon() {
	if r.db != nil {
		_ = r.db.Close() // it is closed already, or a failure is being reported
	}
}

func (r *rig) watch(p crashsim.Point) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if p.Use == pmem.UseLog && p.Addr == p.Addr.Chunk() {
		r.logStarts[p.Addr]++
	}
	switch {
	case p.Grows:
		r.sample("growth", p.State)
	case p.Use == pmem.UseLog && r.logStarts[p.Addr.Chunk()] > 1 && (r.phase == "write" || r.phase == "sync"):
		r.sample("chunk reuse", p.State)
	case p.Syncs:
		r.sample(r.phase+"/"+useNames[p.Use], p.State)
	}
	return nil
}

// sample keeps each moment of a situation with the same chance.
func (r *rig) sample(situation string, state *crashsim.State) {
	r.met[situation]++
	i := r.random.IntN(r.met[situation])
	if kept := r.moments[situation]; len(kept) < r.keep {
		i, r.moments[situation] = len(kept), append(kept, moment{})
	}
	if i < r.keep {
		m := moment{situation: situation, state: state.Clone(), seed: r.random.Uint64()}
		m.afterLoss, m.afterKill = r.windows()
		r.moments[situation][i] = m
	}
}

// sampled returns the moments that were kept, in an order that depends on the seed alone.
func (r *rig) sampled() (all []moment) {
	for _, situation := range slices.Sorted(maps.Keys(r.moments)) {
		all = append(all, r.moments[situation]...)
	}
	return all
}

// during names the situation while f runs, and samples the moment after it.
func (r *rig) during(phase string, f func() error) error {
	r.mu.Lock()
	r.phase = phase
	r.mu.Unlock()
	if err := f(); err != nil {
		return fmt.Errorf("%s: %w", phase, err)
	}
	state := r.disk.State()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sample(phase+"/done", state)
	return nil
}

func (r *rig) open() (err error) {
	r.db, err = open(r.dir, &r.opts, r.hooks)
	return err
}

func (r *rig) close() error {
	err := r.db.Close()
	for _, h := range r.histories {
		err = h.synced(err)
	}
	return err
}

type rigStep struct {
	phase string
	do    func() error
}

// firstSession is the number of steps in the script up to its first Close.
const firstSession = 22

// script takes one writer through every situation. Nothing else runs, so the seed decides
// every byte.
func (r *rig) script() []rigStep {
	h, ctx := r.histories[0], context.Background()
	write := rigStep{"write", func() error { return h.write(r.db, 50) }}
	flush := rigStep{"flush", func() error { return r.db.drain() }}
	group := rigStep{"group", r.writeGroup}
	round := []rigStep{
		write, {"sync", func() error { return h.synced(r.db.Sync()) }}, write, group, flush, write, flush,
		{"compaction", func() error { return r.db.mergeAll(ctx) }}, write,
		{"split", func() error { return r.db.split(ctx, r.db.version.Load().ranges.All[0], 3) }}, write, group,
		{"cleaning", r.clean}, write,
		{"checkpoint", func() error { return r.db.manifest.Checkpoint(true) }}, write,
		{"join", r.join}, write,
	}
	return slices.Concat(
		[]rigStep{{"first open", r.open}, write, write}, round,
		[]rigStep{{"close", r.close}, {"reopen", r.open}}, round,
		[]rigStep{{"compact", func() error { return r.db.Compact(ctx) }}, write, {"close", r.close}},
	)
}

func (r *rig) run(steps []rigStep) error {
	for _, s := range steps {
		if err := r.during(s.phase, s.do); err != nil {
			return err
		}
	}
	return nil
}

func (r *rig) clean() error {
	r.db.cleaning.Lock()
	defer r.db.cleaning.Unlock()
	before := r.db.Stats().LogBytes
	_, err := r.db.clean(context.Background(), 1<<40, 1, keptByHastyCleaner)
	if err == nil && r.db.Stats().LogBytes > before {
		r.met["moved values"]++
	}
	return err
}

func (r *rig) join() error {
	if all := r.db.version.Load().ranges.All; len(all) > 1 {
		return r.db.join(context.Background(), all[0])
	}
	return nil
}

// writeGroup has several goroutines queue up in a known order, so that one leads the others.
func (r *rig) writeGroup() error {
	if err := r.db.drain(); err != nil { // a group that FastStore turned away would lose its order
		return err
	}
	h, errs := r.histories[0], make([]error, 4)
	var writers sync.WaitGroup
	r.db.logs.Exclusive(func(uint64) {
		for i := range errs {
			write := h.nextSmall()
			writers.Go(func() { errs[i] = write(r.db) })
			for parkedWriters() <= i {
				runtime.Gosched()
			}
		}
	})
	writers.Wait()
	if err := errors.Join(errs...); err != nil {
		return err
	}
	h.acknowledge(r.db)
	return nil
}

// parkedWriters counts the goroutines that wait for a leader.
func parkedWriters() (n int) {
	stacks := make([]byte, 256<<10)
	for stack := range strings.SplitSeq(string(stacks[:runtime.Stack(stacks, true)]), "\n\n") {
		if strings.Contains(stack, "[chan receive") && strings.Contains(stack, "threadlog.(*Set).Join(") {
			n++
		}
	}
	return n
}
