package fluidkv

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/fluidkv/fluidkv/internal/fault"
	"github.com/fluidkv/fluidkv/internal/keys"
	"github.com/fluidkv/fluidkv/internal/record"
	"github.com/fluidkv/fluidkv/lst"
	"github.com/fluidkv/fluidkv/pmem"
	"github.com/fluidkv/fluidkv/stablestore"
	"github.com/fluidkv/fluidkv/threadlog"
)

// mostFindings is how many damaged places Check names.
const mostFindings = 20

// Check verifies every checksum, the order of the keys, and that all space is either free or
// has exactly one owner. An error that wraps [ErrCorrupt] says what is damaged and where.
// It also reports a failure that has stopped the writes. Reads and writes go on meanwhile.
func (db *DB) Check(ctx context.Context) error {
	if err := db.begin(); err != nil {
		return db.wrap("check", err)
	}
	defer db.calls.Done()
	c := checker{db: db, named: make(threadlog.Delta)}
	if err := db.pauseJobs(ctx); err != nil {
		return db.wrap("check", err)
	}
	v, accounts := c.checkSpace()
	defer db.unpin(v)
	first, second := db.pool.CheckHeader()
	c.note(first, second, db.manifest.Check(), db.logs.Check(), db.pool.CheckSize())
	for _, r := range v.ranges.All {
		for _, t := range r.Trees {
			for i := range t.AllTables() {
				if err := db.interrupted(ctx); err != nil {
					return db.wrap("check", errors.Join(append(c.findings, err)...))
				}
				c.checkTable(r, t, i)
			}
		}
	}
	if len(c.findings) == 0 {
		c.checkAccounts(accounts)
	}
	if c.more > 0 {
		c.findings = append(c.findings, fmt.Errorf("and %d more", c.more))
	}
	return db.wrap("check", errors.Join(append(c.findings, db.interrupted(ctx))...))
}

type checker struct {
	db       *DB
	named    threadlog.Delta // bytes of values that the tables name in each chunk
	findings []error
	more     int
}

func (c *checker) note(errs ...error) {
	for _, err := range errs {
		if err != nil && len(c.findings) < mostFindings {
			c.findings = append(c.findings, err)
		} else if err != nil {
			c.more++
		}
	}
}

// An owner has some of the pool's space.
type owner struct {
	what string
	addr pmem.Addr
	size int
}

// checkSpace compares the allocator with the owners of space, at a moment when no job or
// write holds any. It unlocks db.working, and returns that moment's version, pinned, and its chunks.
func (c *checker) checkSpace() (v *version, accounts threadlog.Delta) {
	db := c.db
	owners := []owner{{"the header", 0, pmem.SlotSize}}
	var allocated *pmem.Census
	db.reclaimer.running.Lock()
	db.logs.Exclusive(func(uint64) {
		v, accounts = db.version.Load(), db.ledger.Chunks()
		v.pins.Inc()
		db.manifest.Slots(func(slots []pmem.Addr) {
			for _, addr := range slots {
				owners = append(owners, owner{"the manifest", addr, pmem.SlotSize})
			}
			allocated = db.pool.Census()
		})
	})
	db.reclaimer.mu.Lock()
	for _, g := range db.reclaimer.garbage {
		if g.size > 0 {
			owners = append(owners, owner{"what a reader may pin", g.addr, g.size})
		}
	}
	db.reclaimer.mu.Unlock()
	db.reclaimer.running.Unlock()
	db.working.Unlock()

	for _, addr := range slices.Sorted(maps.Keys(accounts)) {
		owners = append(owners, owner{"a chunk of logs or values", addr, pmem.ChunkSize})
	}
	for _, o := range owners {
		c.note(allocated.Count(o.what, o.addr, o.size))
	}
	for t := range v.ranges.Trees {
		for _, table := range t.AllTables() {
			c.note(allocated.Count("a table", table.Addr, table.SlotBytes()))
		}
	}
	if db.pool.Err() == nil { // a commit that failed keeps its space, since it may have arrived
		c.note(allocated.Uncounted())
	}
	return v, accounts
}

func (c *checker) checkTable(r *stablestore.Range, t *lst.Tree, i int) {
	span := t.TableSpan(i, keys.Span{})
	note := func(err error) {
		if err != nil {
			c.note(fmt.Errorf("keys %.64q to %.64q: %w", span.Start, span.End[:len(span.End)-1], err))
		}
	}
	if !r.Covers(span) {
		note(fault.Corruptf("table %d reaches outside its range", t.AllTables()[i].ID))
	}
	if i > 0 && bytes.Compare(span.Start, t.TableSpan(i-1, keys.Span{}).End) < 0 {
		note(fault.Corruptf("table %d does not follow the one before it", t.AllTables()[i].ID))
	}
	note(t.CheckTable(i, func(rec *record.Record) error {
		extents := rec.Kind.Extents(rec.Value)
		c.named.Add(extents, +1)
		if err := threadlog.CheckValue(c.db.pool, extents); err != nil {
			c.note(fmt.Errorf("key %.64q: %w", rec.Key, err))
		}
		return nil
	}))
}

// checkAccounts compares what the tables name in each chunk with the manifest's account.
func (c *checker) checkAccounts(accounts threadlog.Delta) {
	for addr, n := range c.named {
		accounts[addr] -= n
	}
	for _, addr := range slices.Sorted(maps.Keys(accounts)) {
		if n := accounts[addr]; n != 0 {
			c.note(fault.Corruptf("the manifest and the tables differ by %d bytes on the values in the chunk at offset %d", n, addr))
		}
	}
}
