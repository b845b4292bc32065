package fluidkv

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/fluidkv/fluidkv/internal/keys"
	"github.com/fluidkv/fluidkv/internal/record"
	"github.com/fluidkv/fluidkv/threadlog"
)

// holdings are the keys and values in a store.
type holdings map[string][]byte

func (h holdings) digest() (sum uint64) {
	for key, value := range h {
		sum += pairDigest(key, value)
	}
	return sum
}

func pairDigest(key string, value []byte) uint64 {
	return (xxhash.Sum64String(key) | 1) * (xxhash.Sum64(value) | 1)
}

// differ describes the first key in which h is not as wanted.
func (h holdings) differ(want holdings) error {
	for _, key := range slices.Sorted(maps.Keys(want)) {
		if got, ok := h[key]; !ok || !bytes.Equal(got, want[key]) {
			return fmt.Errorf("%q is %.20q (present: %v); want %.20q", key, got, ok, want[key])
		}
	}
	for _, key := range slices.Sorted(maps.Keys(h)) {
		if _, ok := want[key]; !ok {
			return fmt.Errorf("%q is there; want it absent", key)
		}
	}
	return nil
}

// scanHoldings returns what db holds under prefix, up to an error.
func scanHoldings(db *DB, prefix string) (holdings, error) {
	it, err := db.NewIterator(&IterOptions{Prefix: []byte(prefix)})
	if err != nil {
		return nil, err
	}
	h := make(holdings)
	for key, value := range it.All() {
		h[string(key)] = bytes.Clone(value)
	}
	return h, it.Close()
}

func wantHoldings(t *testing.T, db *DB, want holdings) {
	t.Helper()
	got, err := scanHoldings(db, "")
	must(t, err)
	must(t, got.differ(want))
}

// A history is the seeded writes of one writer, to keys of its own.
type history struct {
	prefix  string
	random  *rand.Rand
	writes  [][]threadlog.Op
	now     holdings
	digests []uint64 // after each number of writes

	// How many writes have been handed out, have returned, and must survive a power loss.
	started, returned, durable atomic.Int64
}

const historyKeys = 700

func newHistory(seed uint64, writer int) *history {
	return &history{prefix: fmt.Sprintf("w%d/", writer), random: rand.New(rand.NewPCG(seed, uint64(writer))), now: make(holdings), digests: []uint64{0}}
}

func (h *history) key(n int) []byte { return fmt.Appendf(nil, "%s%04d", h.prefix, n) }

func (h *history) drawOp() threadlog.Op {
	n, size := h.random.IntN(historyKeys), h.random.IntN(record.MaxInline+1)
	switch dice := h.random.IntN(600); {
	case dice < 4:
		return threadlog.Op{Kind: threadlog.DeleteRange, Key: h.key(n), Value: h.key(n + 1 + size/4)}
	case dice < 90:
		return threadlog.Op{Kind: threadlog.Delete, Key: h.key(n)}
	case dice < 150:
		size += h.random.IntN(1500)
	case dice == 150:
		size += 33_000 + h.random.IntN(40_000) // several stores, and sometimes a chunk of its own
	}
	return threadlog.Op{Key: h.key(n), Value: randomBytes(h.random.Uint64(), size)}
}

// next adds a write to the history, and returns what performs it.
func (h *history) next() func(*DB) error {
	ops := []threadlog.Op{h.drawOp()}
	if h.random.IntN(5) == 0 {
		for range 1 + h.random.IntN(24) {
			ops = append(ops, h.drawOp())
		}
	}
	return h.add(ops)
}

// nextSmall is next for a write of which any group has room for several.
func (h *history) nextSmall() func(*DB) error {
	ops := []threadlog.Op{h.drawOp(), h.drawOp(), h.drawOp()}[h.random.IntN(3):]
	for i := range ops {
		ops[i].Value = ops[i].Value[:min(len(ops[i].Value), 150)]
	}
	return h.add(ops)
}

func (h *history) add(ops []threadlog.Op) func(*DB) error {
	h.writes, h.digests = append(h.writes, ops), append(h.digests, h.digests[len(h.writes)]+h.now.apply(ops))
	h.started.Add(1)
	return func(db *DB) error { return performOps(db, ops) }
}

// apply returns the change in the digest.
func (h holdings) apply(ops []threadlog.Op) (change uint64) {
	remove := func(key string) {
		if old, ok := h[key]; ok {
			change -= pairDigest(key, old)
			delete(h, key)
		}
	}
	for _, op := range ops {
		switch remove(string(op.Key)); op.Kind {
		case threadlog.Put:
			h[string(op.Key)] = op.Value
			change += pairDigest(string(op.Key), op.Value)
		case threadlog.DeleteRange:
			for key := range h {
				if (keys.Span{Start: op.Key, End: op.Value}).Contains([]byte(key)) {
					remove(key)
				}
			}
		}
	}
	return change
}

func performOps(db *DB, ops []threadlog.Op) error {
	var b Batch
	for _, op := range ops {
		switch {
		case op.Kind == threadlog.DeleteRange:
			b.DeleteRange(op.Key, op.Value)
		case op.Kind == threadlog.Delete && len(ops) == 1:
			return db.Delete(op.Key)
		case op.Kind == threadlog.Delete:
			b.Delete(op.Key)
		case len(ops) == 1:
			return db.Put(op.Key, op.Value)
		default:
			b.Put(op.Key, op.Value)
		}
	}
	return db.Apply(&b)
}

// write performs the next n writes.
func (h *history) write(db *DB, n int) error {
	for range n {
		if err := h.next()(db); err != nil {
			return err
		}
		h.acknowledge(db)
	}
	return nil
}

// acknowledge notes that all writes so far have returned.
func (h *history) acknowledge(db *DB) {
	if h.returned.Store(h.started.Load()); db.cfg.Durability == Durable {
		h.durable.Store(h.returned.Load())
	}
}

// synced notes, unless Sync or Close failed, that the writes that have returned are durable.
func (h *history) synced(err error) error {
	if err == nil {
		h.durable.Store(h.returned.Load())
	}
	return err
}

// A window is the least and the most writes of a history that a store may hold.
type window struct{ least, most int64 }

// locate returns a number of writes, within w, of which db holds exactly the outcome. So none
// before is lost, no deleted key is back, and no batch is there in part.
func (h *history) locate(db *DB, w window) (int64, error) {
	got, err := scanHoldings(db, h.prefix)
	if err != nil {
		return 0, err
	}
	for n := 0; n < historyKeys; n += 7 {
		want, present := got[string(h.key(n))]
		if value, err := db.Get(h.key(n)); present && err != nil || !present && !errors.Is(err, ErrNotFound) || !bytes.Equal(value, want) {
			return 0, fmt.Errorf("Get(%q) = %.20q, %v; but a scan finds %.20q", h.key(n), value, err, want) //nolint:errorlint // it may be nil
		}
	}
	if i := slices.Index(h.digests[w.least:w.most+1], got.digest()); i >= 0 {
		return w.least + int64(i), nil
	}
	want := make(holdings)
	want.apply(slices.Concat(h.writes[:w.least]...))
	return 0, fmt.Errorf("the store is not as after any of %d to %d writes: %w", w.least, w.most, got.differ(want))
}
