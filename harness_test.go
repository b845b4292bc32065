package fluidkv

import (
	"context"
	"os"
	"testing"

	"github.com/fluidkv/fluidkv/loadaware"
)

// soak says that random tests should run long.
var soak = os.Getenv("FLUIDKV_SOAK") != ""

// tester is what testing.T and rapid.T share.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// fastDir returns a temporary folder, in memory where there is such a file system.
func fastDir(t testing.TB) string {
	dir, err := os.MkdirTemp("/dev/shm", "fluidkv-test-")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	return dir
}

// openTest opens a store that is checked and closed when the test ends, if it is still open.
func openTest(t testing.TB, dir string, opts Options, h hooks) *DB {
	t.Helper()
	db, err := open(dir, &opts, h)
	must(t, err)
	t.Cleanup(func() {
		if !db.closed.Load() {
			err := db.Check(context.Background())
			must(t, db.Close())
			must(t, err)
		}
	})
	return db
}

// tiny reaches every stage with a few hundred records.
func tiny(manual bool) hooks {
	return hooks{manual: manual, logLimit: 32 << 10, chunkLimit: 64 << 10, rangeSize: 64 << 10, maxLogs: 3}
}

// step does the job that the background would do next, and reports whether there was one.
func (db *DB) step() (bool, error) {
	live, dead := db.ledger.Usage()
	db.bg.mu.Lock()
	want := db.bg.controller.Clean(live, dead, false)
	job, claimed := db.pickJob()
	db.bg.mu.Unlock()
	if job.Action != loadaware.None {
		defer db.unclaim(claimed...)
		return true, db.run(context.Background(), job, claimed[0])
	}
	if want == 0 {
		return false, nil
	}
	db.cleaning.Lock()
	defer db.cleaning.Unlock()
	gained, err := db.clean(context.Background(), want, 1)
	return gained > 0, err
}

// settle does jobs until none is due.
func (db *DB) settle() error {
	for {
		if more, err := db.step(); !more || err != nil {
			return err
		}
	}
}
