package fluidkv

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/fluidkv/fluidkv/internal/record"
	"github.com/fluidkv/fluidkv/lst"
	"github.com/fluidkv/fluidkv/pmem"
	"github.com/fluidkv/fluidkv/stablestore"
	"github.com/fluidkv/fluidkv/threadlog"
)

func wantFinding(t *testing.T, db *DB, phrases ...string) {
	t.Helper()
	err := db.Check(context.Background())
	for _, phrase := range phrases {
		if !errors.Is(err, ErrCorrupt) || !strings.Contains(err.Error(), phrase) {
			t.Errorf("Check = %v; want ErrCorrupt with %q", err, phrase)
		}
	}
	must(t, db.Close())
}

func TestCheckSaysWhatRottedAndWhere(t *testing.T) {
	s := newSpecimen(t, faultSeed(t))
	for part, phrases := range map[string][]string{
		"header":      {"the pool's header at offset %d"},
		"root word":   {"the root word at offset %d"},
		"manifest":    {"the manifest fragment at offset %d"},
		"log":         {"the log record at offset %d"},
		"last record": {"the log record at offset %d"},
		"index block": {"the block at offset %d", `keys "w0/`},
		"data block":  {"the block at offset %d", `keys "w0/`},
		"value":       {"the value at offset %d", `key "w0/`},
	} {
		// The first and the last of a part that is kept twice are of different copies.
		for _, in := range []stretch{s.parts[part][0], s.parts[part][len(s.parts[part])-1]} {
			dir := s.install(t)
			db := openTest(t, dir, Options{ReadOnly: true}, tiny(true))
			flipBit(t, dir, in.from+1, 0)
			wantFinding(t, db, append([]string{fmt.Sprintf(phrases[0], in.from)}, phrases[1:]...)...)
		}
	}
}

func TestCheckNamesManyPlacesAndCountsTheRest(t *testing.T) {
	s := newSpecimen(t, faultSeed(t))
	dir := s.install(t)
	for _, in := range s.parts["value"] {
		flipBit(t, dir, in.from, 0)
	}
	wantFinding(t, openTest(t, dir, Options{ReadOnly: true}, tiny(true)), fmt.Sprintf("and %d more", len(s.parts["value"])-mostFindings))
}

// pushTree commits a buffer-tree of what fill adds, as a faulty flush might.
func pushTree(t *testing.T, db *DB, fill func(*lst.Builder) error) *lst.Tree {
	b := lst.NewBuilder(db.pool, db.manifest)
	must(t, fill(b))
	tree, err := b.Finish(0, nil)
	must(t, err)
	e := db.newEdit(0, nil)
	defer e.end()
	must(t, e.commit(func(now *stablestore.Ranges) (int, int, []*stablestore.Range) {
		return 0, 1, []*stablestore.Range{now.All[0].With(append([]*lst.Tree{tree}, now.All[0].Trees...))}
	}))
	return tree
}

func addKeys(keys ...string) func(*lst.Builder) error {
	return func(b *lst.Builder) (err error) {
		for _, key := range keys {
			err = errors.Join(err, b.Add(&record.Record{Key: []byte(key)}))
		}
		return err
	}
}

// These faults have sound checksums: only a bug in the store could cause them.
func TestCheckFindsWhatChecksumsCannot(t *testing.T) {
	s := newSpecimen(t, faultSeed(t))
	stable := func(db *DB) *lst.Tree { return db.version.Load().ranges.All[0].Stable() }
	for name, cause := range map[string]func(*testing.T, *DB) string{
		"keys out of order": func(t *testing.T, db *DB) string {
			table := pushTree(t, db, addKeys("a", "c", "b", "d")).AllTables()[0]
			return fmt.Sprintf("offset %d, in table %d, starts a table whose keys are out of order", table.Addr, table.ID)
		},
		"tables out of order": func(t *testing.T, db *DB) string {
			tree := pushTree(t, db, func(b *lst.Builder) error { return errors.Join(b.Move(stable(db), 0), addKeys("a")(b)) })
			return fmt.Sprintf("table %d does not follow the one before it", tree.AllTables()[1].ID)
		},
		"a table outside its range": func(t *testing.T, db *DB) string {
			return fmt.Sprintf("table %d reaches outside its range", pushTree(t, db, addKeys("a", "z")).AllTables()[0].ID)
		},
		"a table in two trees": func(t *testing.T, db *DB) string {
			pushTree(t, db, func(b *lst.Builder) error { return b.Move(stable(db), 0) })
			return fmt.Sprintf("the space at offset %d has two owners", stable(db).AllTables()[0].Addr)
		},
		"a table in free space": func(_ *testing.T, db *DB) string {
			table := stable(db).AllTables()[0]
			db.pool.Free(table.Addr, table.Bytes())
			return fmt.Sprintf("a table lies in free space, at offset %d", table.Addr)
		},
		"a chunk in free space": func(_ *testing.T, db *DB) string {
			chunk := pmem.Addr(s.parts["value"][0].from).Chunk()
			db.pool.Free(chunk, pmem.ChunkSize)
			return fmt.Sprintf("a chunk of logs or values lies in free space, at offset %d", chunk)
		},
		"space without an owner": func(t *testing.T, db *DB) string {
			addr, err := db.pool.AllocSlots(1)
			must(t, err)
			return fmt.Sprintf("the space at offset %d is neither free nor owned", addr)
		},
		"a wrong account of values": func(t *testing.T, db *DB) string {
			chunk := pmem.Addr(s.parts["value"][0].from).Chunk()
			_, err := db.logs.Commit(&threadlog.Change{Values: threadlog.Delta{chunk: 5}})
			must(t, err)
			return fmt.Sprintf("differ by 5 bytes on the values in the chunk at offset %d", chunk)
		},
	} {
		t.Run(name, func(t *testing.T) {
			db := openTest(t, s.install(t), Options{}, tiny(true))
			must(t, db.Check(context.Background()))
			wantFinding(t, db, cause(t, db))
		})
	}
}

func TestCheckStopsWithItsContext(t *testing.T) {
	db := openTest(t, newSpecimen(t, faultSeed(t)).install(t), Options{}, tiny(true))
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	if err := db.Check(ctx); !errors.Is(err, context.Canceled) || errors.Is(err, ErrCorrupt) {
		t.Errorf("Check = %v; want only the context's error", err)
	}
}

func TestCheckHoldsUpNoFlushWhileItWaitsForAJob(t *testing.T) {
	r := newRunner(t, Options{}, hooks{manual: true})
	longJob := r.newEdit(0, nil)
	defer longJob.end()
	ctx, cancel := context.WithCancel(t.Context())
	checked := make(chan error)
	go func() { checked <- r.Check(ctx) }()
	r.await("Check waits", func(Stats) bool {
		r.bg.mu.Lock()
		defer r.bg.mu.Unlock()
		return r.bg.claiming > 0
	})
	r.put("key", "value")
	must(t, r.drain())
	cancel()
	wantRefusal(t, <-checked, context.Canceled)
}
