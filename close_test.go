package fluidkv

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"go.uber.org/goleak"
)

// wantNothingLeft fails if a descriptor or a mapping still leads into dir. Only Linux tells.
func wantNothingLeft(t *testing.T, dir string) {
	t.Helper()
	descriptors, _ := filepath.Glob("/proc/self/fd/*")
	for _, fd := range descriptors {
		if path, _ := os.Readlink(fd); strings.HasPrefix(path, dir) {
			t.Errorf("%s is still open", path)
		}
	}
	if mappings, _ := os.ReadFile("/proc/self/maps"); strings.Contains(string(mappings), dir) {
		t.Error("the pool is still mapped")
	}
}

// addressSpace returns the bytes that the process has mapped, on Linux.
func addressSpace() int {
	statm, _ := os.ReadFile("/proc/self/statm")
	first, _, _ := strings.Cut(string(statm), " ")
	pages, _ := strconv.Atoi(first)
	return pages * os.Getpagesize()
}

// everyCall returns calls that between them use all of db, each for one goroutine.
func everyCall(t *testing.T, db *DB, histories []*history) []func() error {
	ctx, key := context.Background(), histories[0].key(7)
	snapshot, err := db.NewSnapshot()
	must(t, err)
	old, err := snapshot.NewIterator(nil)
	must(t, err)
	walk := func(it *Iterator, err error) error {
		if err != nil {
			return err
		}
		for ok := it.Last(); ok; ok = it.Prev() {
			runtime.Gosched()
		}
		return it.Close()
	}
	calls := []func() error{
		db.Sync,
		func() error { _, err := db.Get(key); return err },
		func() error { _, err := snapshot.Get(key); return err },
		func() error { _, err := db.CompareAndSwap([]byte("swapped"), nil, nil); return err },
		func() error { old.SeekGE(key); old.Next(); return old.Err() },
		func() error { return walk(db.NewIterator(nil)) },
		func() error { return walk(snapshot.NewIterator(nil)) },
		func() error { return db.Compact(ctx) },
		func() error { return db.Check(ctx) },
		func() error { return db.Backup(ctx, io.Discard) },
		func() error {
			if db.Stats().Writes == 0 {
				return errors.New("the counters dropped to zero")
			}
			s, err := db.NewSnapshot()
			if err != nil {
				return err
			}
			return s.Close()
		},
	}
	for _, h := range histories {
		calls = append(calls, func() error { return h.write(db, 1) })
	}
	return calls
}

// closeAmidCalls has two goroutines close the store once this many calls have returned.
func closeAmidCalls(t *testing.T, db *DB, calls []func() error, after int64) {
	var running sync.WaitGroup
	var returned, closed atomic.Int64
	due := make(chan struct{})
	for i, call := range calls {
		running.Go(func() {
			for err := error(nil); !errors.Is(err, ErrClosed); runtime.Gosched() {
				late := closed.Load() > 0
				if err = call(); !errors.Is(err, ErrClosed) && (late || err != nil && !errors.Is(err, ErrNotFound)) {
					t.Errorf("call %d = %v (after Close: %v)", i, err, late)
					err = ErrClosed
				}
				if returned.Add(1) == after {
					close(due)
				}
			}
		})
	}
	<-due
	for range 2 {
		running.Go(func() {
			if err := db.Close(); err == nil {
				closed.Add(1)
			} else if !errors.Is(err, ErrClosed) {
				t.Error(err)
			}
		})
	}
	if running.Wait(); closed.Load() != 1 {
		t.Errorf("%d calls of Close succeeded; want one", closed.Load())
	}
}

func TestCloseBesideRunningCalls(t *testing.T) {
	seed := faultSeed(t)
	inEachMode(t, func(t *testing.T, opts Options) {
		defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
		random, dir := rand.New(rand.NewPCG(seed, 0)), fastDir(t)
		for round := range scaled(8, 300) {
			histories := []*history{newHistory(seed+uint64(round), 0), newHistory(seed+uint64(round), 1), newHistory(seed+uint64(round), 2)}
			db := openTest(t, dir, opts, tiny(false))
			must(t, errors.Join(db.DeleteRange(nil, nil), histories[0].write(db, 50)))
			closeAmidCalls(t, db, everyCall(t, db, histories), 1+random.Int64N(1000))
			wantNothingLeft(t, dir)

			// A write that gave ErrClosed has not happened.
			db = openTest(t, dir, opts, tiny(true))
			for _, h := range histories {
				_, err := h.locate(db, window{h.returned.Load(), h.returned.Load()})
				must(t, err)
			}
			must(t, errors.Join(db.Check(context.Background()), db.Close()))
		}
	})
}

// The arenas are anonymous, so only the size of the address space shows one that is left. Under
// this budget each is far larger than what the runtime maps meanwhile.
func TestCloseUnmapsWhatReadersStillPin(t *testing.T) {
	const budget = 2 << 30
	dir, before := fastDir(t), addressSpace()
	for round := range uint64(8) {
		db, h := openTest(t, dir, Options{MemoryBudget: budget}, tiny(false)), newHistory(round, 0)
		for range 3 {
			_, err := db.NewSnapshot()
			must(t, errors.Join(err, h.write(db, 20), db.Compact(context.Background())))
		}
		if open := addressSpace(); before > 0 && open-before < budget {
			t.Fatalf("the open store has mapped only %d bytes", open-before)
		}
		must(t, db.Close())
	}
	if left := addressSpace() - before; left > budget/4 {
		t.Errorf("%d bytes are still mapped", left)
	}
}

func TestFailedOpenLeavesNothingOpen(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	s := newSpecimen(t, faultSeed(t))
	for _, part := range []string{"header", "root word", "manifest", "last record"} {
		dir := s.install(t)
		for _, in := range s.parts[part] {
			flipBit(t, dir, in.from, 0)
		}
		for range 2 { // the second would find a lock that was left
			if _, err := Open(dir, nil); !errors.Is(err, ErrCorrupt) {
				t.Errorf("Open without a sound %s = %v; want ErrCorrupt", part, err)
			}
		}
		wantNothingLeft(t, dir)
	}
}
