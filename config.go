package fluidkv

import (
	"cmp"
	"fmt"
	"log/slog"
	"runtime"
	"time"

	"github.com/fluidkv/fluidkv/internal/cgroup"
	"github.com/fluidkv/fluidkv/pmem"
)

const (
	defaultBudget = 256 << 20
	leastBudget   = 8 << 20
	leastMaxSize  = 32 << 20
	mostTrees     = 64
	mostWorkers   = 256
)

// config is the Options, checked and filled in.
type config struct {
	Options
	hooks
	// workers is how many jobs run beside the user's calls; allWorkers, when a call waits for them.
	workers, allWorkers int
}

// hooks let tests step the background by hand, and reach every stage with little data.
type hooks struct {
	tracer     pmem.Tracer
	clock      func() time.Time
	manual     bool  // nothing runs in the background
	logLimit   int64 // log bytes that fill FastStore
	chunkLimit int   // bytes that fill a log's chunk
	rangeSize  int64
	maxLogs    int
}

func newConfig(opts *Options, h hooks) (config, error) {
	c := config{hooks: h}
	if opts != nil {
		c.Options = *opts
	}
	if err := c.validate(); err != nil {
		return c, err
	}
	if c.MemoryBudget == 0 {
		c.MemoryBudget = max(min(defaultBudget, cgroup.MemoryLimit()/4), leastBudget)
	}
	if most := c.MemoryBudget / 2 / workerBuffers; int64(c.Tuning.CompactionPartitions) > most {
		return c, fmt.Errorf("Tuning.CompactionPartitions is %d; a MemoryBudget of %d bytes has buffers for %d", c.Tuning.CompactionPartitions, c.MemoryBudget, most)
	}
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	if c.clock == nil {
		c.clock = time.Now
	}
	// Each worker and each log has buffers, which a small budget cannot afford many of.
	procs := min(runtime.GOMAXPROCS(0), int(c.MemoryBudget/(4<<20)))
	c.workers = cmp.Or(c.Tuning.CompactionPartitions, max(procs/2, 1))
	c.allWorkers = cmp.Or(c.Tuning.CompactionPartitions, procs)
	c.maxLogs = cmp.Or(c.maxLogs, procs)
	c.chunkLimit = cmp.Or(c.chunkLimit, pmem.ChunkSize)
	return c, nil
}

func (o *Options) validate() error {
	switch t := o.Tuning; {
	case o.MemoryBudget != 0 && o.MemoryBudget < leastBudget:
		return fmt.Errorf("Options.MemoryBudget is %d bytes; the least is 8 MiB", o.MemoryBudget)
	case o.MaxSize != 0 && o.MaxSize < leastMaxSize:
		return fmt.Errorf("Options.MaxSize is %d bytes; the least is 32 MiB", o.MaxSize)
	case o.Media < MediaAuto || o.Media > MediaEmulatedPM:
		return fmt.Errorf("Options.Media is the unknown %v", o.Media)
	case o.Durability != Durable && o.Durability != Buffered:
		return fmt.Errorf("Options.Durability is the unknown %v", o.Durability)
	case t.BufferTrees < 0 || t.BufferTrees > mostTrees:
		return fmt.Errorf("Tuning.BufferTrees is %d; it must be from 0 to %d", t.BufferTrees, mostTrees)
	case t.CompactionPartitions < 0 || t.CompactionPartitions > mostWorkers:
		return fmt.Errorf("Tuning.CompactionPartitions is %d; it must be from 0 to %d", t.CompactionPartitions, mostWorkers)
	}
	return nil
}

func (c *config) pool() pmem.Config {
	return pmem.Config{Media: pmem.Media(c.Media), ReadOnly: c.ReadOnly, MaxSize: c.MaxSize, Tracer: c.tracer}
}

func (c *config) now() int64 { return c.clock().UnixNano() }
