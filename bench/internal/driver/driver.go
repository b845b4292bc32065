package driver

import (
	"context"
	"errors"
	"fmt"
	"math"
	"runtime/debug"
	"time"

	"github.com/fluidkv/fluidkv/bench/internal/engine"
	"github.com/fluidkv/fluidkv/bench/internal/host"
	"github.com/fluidkv/fluidkv/bench/internal/workload"
)

// Driver is an open store and the measurements made on it so far. It is for one goroutine.
type Driver struct {
	Store   engine.Engine
	dir     string
	plan    Plan // its Data.Records follows the inserts
	monitor *monitor
	result  Result

	loaded bool             // the store is known to hold every record
	level  func() []*worker // completes the last run's inserts, or is nil
}

// Open opens a store for the plan, and times that.
func Open(open engine.Opener, config engine.Config, plan Plan) (*Driver, error) {
	start := time.Now()
	store, err := open(config)
	if err != nil {
		return nil, err
	}
	result := Result{Engine: config.Name, OpenTime: time.Since(start), Settings: store.Settings()}
	return &Driver{Store: store, dir: config.Dir, plan: plan, result: result, monitor: newMonitor(store, config.Name, plan)}, nil
}

// Close closes the store.
func (d *Driver) Close() error {
	d.monitor.gauge.Close()
	return d.Store.Close()
}

// Result returns what has been measured so far.
func (d *Driver) Result() *Result {
	result := d.result
	result.Timeline, result.Space = d.monitor.timeline, host.Space(d.dir)
	result.PeakDRAM = max(result.PeakDRAM, d.monitor.gauge.Read())
	return &result
}

// RunPlan runs the plan's phases. If ctx ends, it returns its error and keeps the results so far.
func (d *Driver) RunPlan(ctx context.Context) error {
	for _, phase := range d.plan.Phases {
		if _, err := d.RunPhase(ctx, phase); err != nil {
			return err
		}
	}
	return nil
}

// RunPhase runs one phase. If ctx ends, it returns its error with the result so far.
func (d *Driver) RunPhase(ctx context.Context, phase Phase) (PhaseResult, error) {
	if d.level != nil {
		if err := runWorkers(ctx, d.level()); err != nil {
			return PhaseResult{}, err
		}
		d.level = nil
	}
	t, err := d.prepare(phase)
	if err != nil {
		return PhaseResult{}, err
	}
	return d.run(ctx, t)
}

// Watch measures work, which uses the store directly, as a phase.
func (d *Driver) Watch(ctx context.Context, name string, work func(context.Context) error) (PhaseResult, error) {
	return d.run(ctx, &task{phase: Phase{Name: name}, work: work})
}

func (d *Driver) run(ctx context.Context, t *task) (PhaseResult, error) {
	stopProfile := func() error { return nil }
	if d.plan.CPUProfile != "" {
		var err error
		if stopProfile, err = StartCPUProfile(d.plan.CPUProfile + "." + t.phase.Name + ".prof"); err != nil {
			return PhaseResult{}, err
		}
	}
	result, err := t.measure(ctx, d.monitor)
	err = errors.Join(err, stopProfile())
	d.result.Phases = append(d.result.Phases, result)
	d.result.PeakDRAM = max(d.result.PeakDRAM, result.PeakDRAM)
	if ctx.Err() != nil {
		d.result.Interrupted = true
		return result, ctx.Err()
	}
	if err == nil && result.Store != nil && result.Store.BackgroundError != "" {
		err = errors.New("in the background: " + result.Store.BackgroundError)
	}
	if err == nil && t.after != nil {
		err = t.after(&result)
	}
	if err != nil {
		return result, fmt.Errorf("%s, phase %s: %w", d.result.Engine, t.phase.Name, err)
	}
	return result, nil
}

func (d *Driver) prepare(phase Phase) (*task, error) {
	switch phase.Action {
	case Load, BatchLoad:
		return d.prepareLoad(phase), nil
	case ReadAll:
		return d.prepareReadAll(phase), nil
	case RemoveAll:
		d.loaded = false
		return d.prepareSequence(phase, workload.Remove), nil
	case Warm:
		return &task{phase: phase, work: d.warm}, nil
	case Settle:
		return &task{phase: phase, work: d.Store.Settle}, nil
	case Run:
		return d.prepareRun(phase), nil
	}
	return nil, fmt.Errorf("unknown action %q", phase.Action)
}

func (d *Driver) newWorkers(sources []workload.Source, latencySampling float64) []*worker {
	workers := make([]*worker, len(sources))
	for i, source := range sources {
		w := &worker{
			source: source, session: d.Store.NewSession(), scratch: engine.NewValueBuffer(),
			watch: newStopwatch(latencySampling, d.plan.Seed+uint64(i)), visit: func(_, _ []byte) {},
		}
		if d.plan.CheckReads {
			w.checked = &d.plan.Data
		}
		if d.plan.CheckReads && d.plan.CheckScans {
			w.visit = w.checkRecord
		}
		workers[i] = w
	}
	return workers
}

// prepareSequence gives each thread its share of the records, in order.
func (d *Driver) prepareSequence(phase Phase, kind workload.Kind) *task {
	sources := make([]workload.Source, phase.Threads)
	for t := range sources {
		from, to := workload.Share(d.plan.Data.Records, t, phase.Threads)
		sources[t] = workload.NewSequence(d.plan.Data, kind, from, to, 1)
	}
	return &task{phase: phase, total: d.plan.Data.Records, workers: d.newWorkers(sources, phase.LatencySampling)}
}

func (d *Driver) prepareLoad(phase Phase) *task {
	t := d.prepareSequence(phase, workload.Insert)
	if phase.Action == BatchLoad {
		for _, w := range t.workers {
			w.loader = d.Store.NewLoader()
		}
	}
	t.after = func(*PhaseResult) error {
		d.loaded = true
		if phase.Action == BatchLoad {
			t.workers = nil
			debug.FreeOSMemory() // or the batches count towards the next phase's memory
		}
		return nil
	}
	return t
}

func (d *Driver) prepareReadAll(phase Phase) *task {
	t := d.prepareSequence(phase, workload.Read)
	t.after = func(r *PhaseResult) error {
		if missing := r.Completed.Read - r.Succeeded.Read; missing > 0 {
			return fmt.Errorf("%w: %d of the %d loaded keys are missing", ErrWrongResult, missing, r.Completed.Read)
		}
		d.loaded = true
		return nil
	}
	return t
}

func (d *Driver) warm(context.Context) error {
	n, err := d.Store.NewSession().Scan(nil, math.MaxInt, func(_, _ []byte) {})
	if want := d.plan.Data.Records; err == nil && d.plan.CheckReads && uint64(n) != want {
		err = fmt.Errorf("%w: a scan of everything gave %d records of %d", ErrWrongResult, n, want)
	}
	d.loaded = d.loaded || d.plan.CheckReads && err == nil
	return err
}

func (d *Driver) prepareRun(phase Phase) *task {
	run := &workload.Run{
		Data: d.plan.Data, Mix: phase.Mix, Operations: phase.Operations, Unsure: !d.loaded,
		Seed: d.plan.Seed + uint64(len(d.result.Phases))<<32, // or a phase would find the last one's keys cached
	}
	sources := run.Sources(phase.Threads)
	d.loaded = d.loaded && phase.Mix.Remove == 0
	d.level = func() []*worker {
		var rest []workload.Source
		rest, d.plan.Data.Records = run.Level(sources)
		return d.newWorkers(rest, 0)
	}
	return &task{phase: phase, total: phase.Operations, workers: d.newWorkers(sources, phase.LatencySampling)}
}
