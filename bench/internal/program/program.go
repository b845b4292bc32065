// Package program is how the benchmark programs start and end.
package program

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/pflag"
)

// Main calls run and exits: with 1 if it fails, and with 130 if a signal ended it. The first
// signal ends run's context, so that it can report and remove its pools. A second one kills.
func Main(name string, run func(ctx context.Context, args []string, stdout, stderr io.Writer) error) {
	// Piping the report into head must not leave a pool behind in memory.
	signal.Ignore(syscall.SIGPIPE)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	context.AfterFunc(ctx, stop)
	switch err := run(ctx, os.Args[1:], os.Stdout, os.Stderr); {
	case err == nil || errors.Is(err, pflag.ErrHelp):
	case ctx.Err() != nil:
		fmt.Fprintf(os.Stderr, "%s: interrupted; the results are of what ran so far\n", name)
		os.Exit(130)
	default:
		fmt.Fprintf(os.Stderr, "%s: %v\n", name, err)
		os.Exit(1)
	}
}

// Command returns a command line for people to read.
func Command(name string, args []string) string {
	words := []string{name}
	for _, arg := range args {
		if arg == "" || strings.ContainsAny(arg, " \t\n\"'<>&|;") {
			arg = strconv.Quote(arg)
		}
		words = append(words, arg)
	}
	return strings.Join(words, " ")
}

// CheckScale refuses a bad --scale.
func CheckScale(scale float64) error {
	if !(scale > 0 && scale <= 1000) {
		return fmt.Errorf("--scale must be above 0 and at most 1000, but is %g", scale)
	}
	return nil
}
