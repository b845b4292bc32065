package arena

import (
	"bytes"
	"os"
	"runtime"
	"testing"
	"unsafe"

	"github.com/fluidkv/fluidkv/internal/trial"
)

func TestAnArenaIsZeroedAlignedAndAsLargeAsAsked(t *testing.T) {
	for _, size := range []int{8, minMapped - 8, minMapped, minMapped + 1, HugePage - 1, HugePage, 2*HugePage + 1} {
		a, err := New(size)
		trial.Must(t, err)
		a.UseHugePages(0, size)
		a.UseHugePages(1, size)
		if cap(a.Bytes) != size || bytes.Count(a.Bytes, []byte{0}) != size {
			t.Fatalf("an arena of %d bytes has room for %d, or is not zeroed", size, cap(a.Bytes))
		}
		if start := uintptr(unsafe.Pointer(&a.Bytes[0])); start%8 != 0 || size >= HugePage && start%HugePage != 0 {
			t.Fatalf("an arena of %d bytes starts at %#x", size, start)
		}
		a.Bytes[0], a.Bytes[size-1] = 1, 1
		if cost := Cost(size); cost < int64(size) || size >= minMapped && cost%int64(os.Getpagesize()) != 0 {
			t.Fatalf("an arena of %d bytes costs %d", size, cost)
		}
		a.Free()
		a.Free()
	}
}

func TestALargeArenaTakesNothingFromTheHeap(t *testing.T) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	a, err := New(256 << 20)
	trial.Must(t, err)
	defer a.Free()
	runtime.ReadMemStats(&after)
	if grown := after.TotalAlloc - before.TotalAlloc; grown > 1<<20 {
		t.Fatalf("the heap gave %d bytes", grown)
	}
}

func TestAWantOfAddressSpaceIsAnError(t *testing.T) {
	if _, err := New(1 << 60); err == nil {
		t.Fatal("got an arena of an exbibyte")
	}
}

func TestTypedViewsShareTheBytesAndKeepTheirBounds(t *testing.T) {
	b := make([]byte, 20)
	*At[uint32](b, 16) = 7
	if words := Slice[uint32](b); len(words) != 5 || words[4] != 7 || len(Slice[uint64](b)) != 2 {
		t.Fatalf("the words are %v", words)
	}
	defer func() {
		if recover() == nil {
			t.Fatal("got a value that ends beyond its bytes")
		}
	}()
	At[uint64](b, 16)
}
