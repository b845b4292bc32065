package main

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/fluidkv/fluidkv"
)

// operands makes cmd check and complete its arguments as its usage line names them. A name in
// brackets is optional, and one with dots repeats.
func operands(cmd *cobra.Command) *cobra.Command {
	names := strings.Fields(cmd.Use)[1:]
	cmd.Args = func(_ *cobra.Command, args []string) error {
		if len(args) > len(names) && !strings.HasSuffix(cmd.Use, "...]") {
			return fmt.Errorf("unexpected argument %q; usage: fluidkv %s", args[len(names)], cmd.Use)
		}
		for i, name := range names {
			isPath := name == "FILE" || strings.HasSuffix(name, "DIR")
			if i >= len(args) && name[0] != '[' || i < len(args) && isPath && args[i] == "" {
				return fmt.Errorf("%s is missing; usage: fluidkv %s", name, cmd.Use)
			}
			if isPath && name != "FILE" && args[i] == standardStream {
				return fmt.Errorf("%s must be a folder, not -; usage: fluidkv %s", name, cmd.Use)
			}
		}
		return nil
	}
	cmd.ValidArgsFunction = func(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
		switch i := len(args); {
		case i < len(names) && strings.HasSuffix(names[i], "DIR"):
			return nil, cobra.ShellCompDirectiveFilterDirs
		case i < len(names) && names[i] == "FILE":
			return nil, cobra.ShellCompDirectiveDefault
		}
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return cmd
}

// bytesArg returns a key or value from the command line. It is never nil.
func (t *tool) bytesArg(what, arg string) ([]byte, error) {
	if !t.hex {
		return []byte(arg), nil
	}
	data, err := hex.AppendDecode([]byte{}, []byte(strings.TrimPrefix(arg, "0x")))
	if err != nil {
		return nil, usagef("with --hex, the %s must be pairs of hex digits, not %.40q", what, arg)
	}
	return data, nil
}

func addRangeFlags(cmd *cobra.Command) {
	cmd.Flags().String("prefix", "", "only keys that begin with `KEY`")
	cmd.Flags().String("from", "", "only `KEY` and the keys after it")
	cmd.Flags().String("to", "", "only the keys before `KEY`")
}

// keyRange returns the range flags; one that was not given is nil.
func (t *tool) keyRange(cmd *cobra.Command) (r fluidkv.IterOptions, err error) {
	for name, bound := range map[string]*[]byte{"prefix": &r.Prefix, "from": &r.Lower, "to": &r.Upper} {
		if flag := cmd.Flag(name); flag.Changed {
			if *bound, err = t.bytesArg("key of --"+name, flag.Value.String()); err != nil {
				return r, err
			}
		}
	}
	return r, nil
}

// sizeFlag is a number of bytes with an optional unit.
type sizeFlag struct {
	bytes *int64
	least int64
}

var sizeUnits = map[string]float64{
	"": 1, "b": 1,
	"k": 1 << 10, "kib": 1 << 10, "kb": 1e3,
	"m": 1 << 20, "mib": 1 << 20, "mb": 1e6,
	"g": 1 << 30, "gib": 1 << 30, "gb": 1e9,
	"t": 1 << 40, "tib": 1 << 40, "tb": 1e12,
}

func (sizeFlag) Type() string { return "size" }

func (f sizeFlag) String() string { return strconv.FormatInt(*f.bytes, 10) }

func (f sizeFlag) Set(text string) error {
	number := strings.TrimRightFunc(text, unicode.IsLetter)
	unit, known := sizeUnits[strings.ToLower(text[len(number):])]
	n, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if n *= unit; err != nil || !known || n >= math.MaxInt64 {
		return errors.New("want a size such as 512MiB or 2GB")
	}
	if n != 0 && n < float64(f.least) {
		return fmt.Errorf("the least is %s", formatBytes(f.least))
	}
	*f.bytes = int64(n)
	return nil
}

// choice is a flag that takes one of a few values, by the names that they print as.
type choice[T comparable] struct {
	value   *T
	choices []T
	names   []string
}

func choiceFlag[T comparable](cmd *cobra.Command, name, usage string, value *T, choices ...T) {
	c := choice[T]{value: value, choices: choices}
	for _, v := range choices {
		c.names = append(c.names, fmt.Sprint(v))
	}
	cmd.PersistentFlags().Var(c, name, usage+": "+strings.Join(c.names, ", "))
	// This fails only for a flag that is unknown or registered twice.
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(c.names, cobra.ShellCompDirectiveNoFileComp))
}

func (choice[T]) Type() string { return "name" }

func (c choice[T]) String() string { return fmt.Sprint(*c.value) }

func (c choice[T]) Set(text string) error {
	for i, name := range c.names {
		if strings.EqualFold(text, name) {
			*c.value = c.choices[i]
			return nil
		}
	}
	return fmt.Errorf("want one of %s", strings.Join(c.names, ", "))
}
