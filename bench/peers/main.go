// Peers measures FluidKV beside Pebble, Badger and bbolt. See docs/benchmarking.md.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/fluidkv/fluidkv/bench/internal/child"
	"github.com/fluidkv/fluidkv/bench/internal/choice"
	"github.com/fluidkv/fluidkv/bench/internal/cli"
	"github.com/fluidkv/fluidkv/bench/internal/host"
	"github.com/fluidkv/fluidkv/bench/internal/pool"
	"github.com/fluidkv/fluidkv/bench/internal/program"
)

const usage = `Usage: peers --case NAMES | --sweep NAMES | workload flags

Runs each engine in its own process, on temporary pools, and prints medians of interleaved
runs. With nothing chosen it runs --case put,get.

`

type options struct {
	*cli.Flags
	cases, sweeps, engines []string
	runs                   int
	scale                  float64
	diskPath               string
	list                   bool
}

func main() {
	child.Serve(doJob)
	program.Main("peers", run)
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	o, err := parse(args, stdout, stderr)
	if err != nil {
		return err
	}
	if o.list {
		list(stdout)
		return nil
	}
	s, err := o.study()
	if err != nil {
		return err
	}
	if err := program.CheckWritable(o.HTML, o.CPUProfile); err != nil {
		return err
	}
	for i, t := range s.Trials {
		t.Job.Verify = o.Verify
		ours := t.Job.Config.Name == fluidkvName
		t.Job.Plan.Timeline = ours && o.HTML != ""
		if ours && o.CPUProfile != "" {
			t.Job.Plan.CPUProfile = strings.TrimSuffix(o.CPUProfile, ".prof") + "." + profileName(t, i, len(o.sweeps) > 0)
		}
	}
	s.Environment = host.Describe()
	err = interleave(ctx, s.Trials, o.runs, stderr)
	if s.conclude(); len(s.Trials) == 0 {
		return err
	}
	if o.JSON {
		err = errors.Join(err, program.PrintJSON(stdout, s))
	} else {
		err = errors.Join(err, s.print(stdout))
	}
	if o.HTML != "" {
		err = errors.Join(err, s.page(program.Command("peers", args)).Write(o.HTML))
	}
	return err
}

// profileName numbers the trials of sweeps, whose labels repeat.
func profileName(t *trial, index int, sweep bool) string {
	if sweep {
		return fmt.Sprint(index + 1)
	}
	return t.Label
}

func parse(args []string, stdout, stderr io.Writer) (*options, error) {
	o := &options{Flags: cli.New("peers", func(text string) { fmt.Fprintln(stderr, "peers:", text) })}
	set := o.Set
	set.StringSliceVar(&o.cases, "case", nil, "cases or groups of them to run; see --list")
	set.StringSliceVar(&o.sweeps, "sweep", nil, "sweeps to run, or all; see --list")
	set.BoolVar(&o.list, "list", false, "list the cases and sweeps")
	set.StringSliceVar(&o.engines, "engines", storeNames, "engines to run; with workload flags, null too")
	set.IntVar(&o.runs, "runs", 5, "runs of each engine")
	set.Float64Var(&o.scale, "scale", 1, "factor on the records and times of cases and sweeps")
	set.StringVar(&o.diskPath, "disk_path", pool.DiskDir(), "folder for the pools of cases and sweeps on the disk")
	set.Lookup("pool_path").Usage = "folder to make the temporary pools in (default: a tmpfs if there is room)"
	set.Lookup("cpuprofile").Usage = "write FluidKV's CPU profiles to `prefix`.<load>.<phase>.prof"
	set.Usage = func() { fmt.Fprint(stdout, usage, set.FlagUsages()) }
	if err := o.Parse(args); err != nil {
		return nil, err
	}
	if o.runs < 1 {
		return nil, fmt.Errorf("--runs must be at least 1, but is %d", o.runs)
	}
	if o.SkipLoad {
		return nil, errors.New("--skip_load would measure empty stores: each run has a new pool")
	}
	if err := program.CheckScale(o.scale); err != nil {
		return nil, err
	}
	var err error
	o.engines, err = choice.Pick("engine", append(slices.Clone(storeNames), nullName), func(name string) []string { return []string{name} }, o.engines)
	return o, err
}

func (o *options) study() (*study, error) {
	sweep, named := o.Set.Changed("sweep"), o.Set.Changed("case")
	what, all, wanted := "case", catalogue(), o.cases
	switch flag := o.WorkloadFlag(); {
	case sweep && named:
		return nil, errors.New("give --case or --sweep, not both")
	case flag != "" && (sweep || named || o.Set.Changed("scale")):
		return nil, fmt.Errorf("--%s does not go with --case, --sweep or --scale, which have their own workloads", flag)
	case flag != "":
		return customStudy(o)
	case sweep:
		what, all, wanted = "sweep", sweeps(), o.sweeps
	case !named:
		wanted = []string{"put", "get"}
	}
	cases, err := choice.Pick(what, all, benchCase.names, wanted)
	if err != nil {
		return nil, err
	}
	for _, c := range cases {
		if flag, varied := sweptFlags[c.name]; varied && o.Set.Changed(flag) {
			return nil, fmt.Errorf("--%s does not go with the sweep %s, which varies it", flag, c.name)
		}
	}
	s := caseStudy(cases, sweep, o)
	if len(s.Trials) == 0 {
		return nil, fmt.Errorf("no chosen %s measures %s", what, strings.Join(o.engines, " or "))
	}
	if _, inMemory := host.Tmpfs(o.diskPath); inMemory {
		o.Warn(o.diskPath + " is kept in memory, so syncs there cost nothing: name a disk with --disk_path")
	}
	return s, nil
}

func list(w io.Writer) {
	fmt.Fprintln(w, "Cases, with their groups:")
	for _, c := range catalogue() {
		fmt.Fprintf(w, "  %-17s %s (%s)\n", c.name, c.title, strings.Join(c.groups, ", "))
	}
	fmt.Fprintln(w, "Sweeps:")
	for _, c := range sweeps() {
		fmt.Fprintf(w, "  %-17s %s\n", c.name, c.title)
	}
}
