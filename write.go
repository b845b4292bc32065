package fluidkv

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/fluidkv/fluidkv/faststore"
	"github.com/fluidkv/fluidkv/internal/keys"
	"github.com/fluidkv/fluidkv/internal/record"
	"github.com/fluidkv/fluidkv/pmem"
	"github.com/fluidkv/fluidkv/threadlog"
)

// Put sets key to value. It removes any expiry that key had.
func (db *DB) Put(key, value []byte) error {
	return db.write("put to", &threadlog.Op{Key: key, Value: value})
}

// PutTTL sets key to value until ttl, which must be positive, has passed. From then on the key
// is absent. Expiry follows the wall clock: if that steps back, an expired key is there again
// unless its space has been reclaimed.
func (db *DB) PutTTL(key, value []byte, ttl time.Duration) error {
	if ttl <= 0 {
		return db.wrap("put to", fmt.Errorf("the TTL is %v; it must be positive", ttl))
	}
	return db.write("put to", &threadlog.Op{Key: key, Value: value, Expiry: expiryOf(db.cfg.clock().Add(ttl))})
}

// Delete removes key. An absent key is no error.
func (db *DB) Delete(key []byte) error {
	return db.write("delete from", &threadlog.Op{Kind: threadlog.Delete, Key: key})
}

// DeleteRange removes the keys in [start, end), at a cost that does not depend on their number.
// A nil end is unbounded. If start is not below end it does nothing.
func (db *DB) DeleteRange(start, end []byte) error {
	op, empty := deleteRange(start, end)
	if empty {
		return db.wrap("delete from", db.writable())
	}
	return db.write("delete from", &op)
}

func deleteRange(start, end []byte) (op threadlog.Op, empty bool) {
	op = threadlog.Op{Kind: threadlog.DeleteRange, Key: start, Value: end}
	if end == nil {
		op.Kind = threadlog.DeleteFrom
	}
	return op, keys.Span{Start: start, End: end}.Empty()
}

var errMismatch = errors.New("the value is not the expected one")

// CompareAndSwap sets key to new if its value is old, and reports whether it was. On either
// side nil means absent, and an empty slice an empty value. It is atomic against every other
// write. The new value has no expiry.
func (db *DB) CompareAndSwap(key, old, new []byte) (bool, error) { //nolint:revive // as in sync/atomic
	op := threadlog.Op{Key: key, Value: new}
	if new == nil {
		op.Kind = threadlog.Delete
	}
	var current []byte
	matches := func() (err error) {
		current, err = db.read(nil, current[:0], key, old != nil)
		if absent := errors.Is(err, ErrNotFound); err != nil && !absent {
			return errors.Unwrap(err)
		} else if absent != (old == nil) || !bytes.Equal(current, old) {
			return errMismatch
		}
		return nil
	}
	// Most swaps that fail do so here, without holding up any writer.
	err := errors.Join(db.writable(), checkSizes(&op))
	if err == nil {
		err = matches()
	}
	if err == nil {
		var b threadlog.Batch
		b.Add(&op)
		err = db.submit(&b, key, matches)
	}
	if errors.Is(err, errMismatch) {
		return false, nil
	}
	return err == nil, db.wrap("swap in", err)
}

// Apply makes all of b's changes, in their order, or none. If b was given a bad one, Apply
// reports that and changes nothing. It leaves b as it is.
func (db *DB) Apply(b *Batch) error {
	err := db.writable()
	switch {
	case err != nil || b == nil:
	case b.err != nil:
		err = b.err
	case b.ops.Cost().Ops > 0:
		err = db.submit(&b.ops, nil, nil)
	}
	return db.wrap("apply to", err)
}

func (db *DB) write(name string, op *threadlog.Op) error {
	if err := db.writable(); err != nil {
		return db.wrap(name, err)
	}
	if err := checkSizes(op); err != nil {
		return db.wrap(name, err)
	}
	var cost threadlog.Cost
	cost.AddOp(op)
	for rescued := false; ; {
		err := db.fast.Write(op, &cost)
		if err == nil {
			db.rouse()
			return nil
		}
		if err := db.makeWay(err, cost, &rescued); err != nil {
			return db.wrap(name, err)
		}
	}
}

func (db *DB) submit(b *threadlog.Batch, guardKey []byte, guard func() error) error {
	for rescued := false; ; {
		r := threadlog.NewRequest()
		r.Batch, r.GuardKey, r.Guard = b, guardKey, guard
		db.fast.Submit(r)
		err := r.Finish()
		if err == nil {
			db.rouse()
			return nil
		}
		if err := db.makeWay(err, b.Cost(), &rescued); err != nil {
			return err
		}
	}
}

// makeWay removes the cause of a write's failure, if it can. The write is then tried again.
func (db *DB) makeWay(cause error, cost threadlog.Cost, rescued *bool) error {
	full, noSpace := errors.Is(cause, faststore.ErrFull), errors.Is(cause, ErrNoSpace) && db.pool.Err() == nil
	if !full && !noSpace {
		return cause
	}
	if err := db.begin(); err != nil {
		return err
	}
	defer db.calls.Done()
	start := time.Now()
	defer func() { db.counters.writeDelay.Add(int64(time.Since(start))) }()
	if full {
		if cause = db.makeRoom(&cost); !errors.Is(cause, ErrNoSpace) {
			return cause
		}
	}
	if *rescued {
		if cost.LogBytes > pmem.ChunkSize { // the attempt may have taken all that the file system had
			_ = db.report(spaceWork, db.trim(true))
		}
		return cause
	}
	*rescued = true
	db.rescue(cost.Puts)
	return nil
}

func (db *DB) writable() error {
	switch {
	case db.closed.Load():
		return ErrClosed
	case db.cfg.ReadOnly:
		return ErrReadOnly
	}
	return nil
}

func checkSizes(op *threadlog.Op) error {
	switch {
	case len(op.Key) > record.MaxKey:
		return keyTooLarge(len(op.Key))
	case len(op.Value) > record.MaxKey && op.Kind == threadlog.DeleteRange:
		return keyTooLarge(len(op.Value))
	case len(op.Value) > record.MaxValue:
		return fmt.Errorf("a value of %d bytes is %w; the most is 256 MiB", len(op.Value), ErrTooLarge)
	}
	return nil
}

func keyTooLarge(n int) error {
	return fmt.Errorf("a key of %d bytes is %w; the most is %d", n, ErrTooLarge, record.MaxKey)
}

// expiryOf returns t as a record stores it, clamped to the years 1970 to 2262.
func expiryOf(t time.Time) int64 {
	switch {
	case t.After(time.Unix(0, math.MaxInt64)):
		return math.MaxInt64
	case t.Before(time.Unix(0, 1)):
		return 1
	}
	return t.UnixNano()
}
