// Peers measures FluidKV beside Pebble, Badger and bbolt. See docs/benchmarking.md.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"

	"github.com/spf13/pflag"

	"github.com/fluidkv/fluidkv/bench/internal/child"
	"github.com/fluidkv/fluidkv/bench/internal/choice"
	"github.com/fluidkv/fluidkv/bench/internal/host"
	"github.com/fluidkv/fluidkv/bench/internal/pool"
)

type options struct {
	cases, engines                 []string
	runs                           int
	scale                          float64
	poolPath, diskPath, cpuProfile string
}

func main() {
	child.Serve(doJob)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if err := run(ctx); err != nil {
		fmt.Fprintln(os.Stderr, "peers:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context) error {
	var o options
	pflag.StringSliceVar(&o.cases, "case", []string{"put", "get"}, "named cases or groups to run")
	pflag.StringSliceVar(&o.engines, "engines", storeNames, "engines to run")
	pflag.IntVar(&o.runs, "runs", 5, "interleaved runs of each engine")
	pflag.Float64Var(&o.scale, "scale", 1, "factor on the records and times of cases")
	pflag.StringVar(&o.poolPath, "pool_path", "", "folder to make the temporary pools in")
	pflag.StringVar(&o.diskPath, "disk_path", pool.DiskDir(), "folder for the pools of the cases on the disk")
	pflag.StringVar(&o.cpuProfile, "cpuprofile", "", "write FluidKV's CPU profiles to PREFIX.<load>.<phase>.prof")
	pflag.Parse()
	cases, err := choice.Pick("case", catalogue(), benchCase.names, o.cases)
	if err != nil {
		return err
	}
	s := caseStudy(cases, &o)
	for _, t := range s.Trials {
		if o.cpuProfile != "" && t.Job.Config.Name == fluidkvName {
			t.Job.Plan.CPUProfile = o.cpuProfile + "." + t.Label
		}
	}
	s.Environment = host.Describe()
	err = interleave(ctx, s.Trials, o.runs, os.Stderr)
	s.conclude()
	return errors.Join(err, s.print(os.Stdout))
}
