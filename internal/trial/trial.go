// Package trial gives the engine's tests seeded randomness, awkward keys and a model of
// sorted records. Only tests import it.
package trial

import (
	"errors"
	"math/rand/v2"
	"os"
	"runtime/metrics"
	"strconv"
	"strings"
	"testing"

	"github.com/fluidkv/fluidkv/internal/fault"
)

// Rand returns a generator whose seed is logged. FLUIDKV_SEED sets the seed.
func Rand(t testing.TB) *rand.Rand {
	t.Helper()
	seed, err := strconv.ParseUint(os.Getenv("FLUIDKV_SEED"), 10, 64)
	if err != nil {
		seed = rand.Uint64()
	}
	t.Logf("FLUIDKV_SEED=%d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

// Rounds returns how often to repeat what a quick run repeats n times.
func Rounds(n int) int {
	if os.Getenv("FLUIDKV_SOAK") != "" {
		return 20 * n
	}
	return n
}

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Is ends the test unless err is want.
func Is(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got the error %v, want %v", err, want)
	}
}

// Refused reports whether a decoder turned its input down, which it must do with ErrCorrupt.
// A panic that fault.Catch has turned into one ends the test.
func Refused(t testing.TB, err error) bool {
	t.Helper()
	if err == nil {
		return false
	}
	Is(t, err, fault.ErrCorrupt)
	if text := err.Error(); strings.Contains(text, "runtime error") || strings.Contains(text, "memory fault") {
		t.Fatalf("the decoder panicked: %v", err)
	}
	return true
}

// Frugal ends the test if decode allocates out of proportion to its n bytes of input.
func Frugal(t testing.TB, n int, decode func()) {
	t.Helper()
	heap := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(heap)
	before := heap[0].Value.Uint64()
	decode()
	metrics.Read(heap)
	if used := heap[0].Value.Uint64() - before; used > uint64(4<<20+512*n) {
		t.Fatalf("%d bytes of input took %d bytes of memory", n, used)
	}
}
