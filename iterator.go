package fluidkv

import (
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/fluidkv/fluidkv/internal/keys"
	"github.com/fluidkv/fluidkv/internal/record"
)

// IterOptions bound an iterator. All three combine, and are copied.
type IterOptions struct {
	Lower  []byte // inclusive
	Upper  []byte // exclusive; nil is unbounded, and an empty one selects nothing
	Prefix []byte // only keys that start with it
}

// An Iterator walks the keys of one point in time, in either direction, and judges expiry by
// that time. It blocks nobody, but keeps the memory and space of what it sees until it is
// closed. It is for one goroutine at a time.
//
// Each method that moves it reports whether it is on a key. False means the end or an error,
// so check [Iterator.Err] afterwards. After an error it does not move again.
type Iterator struct {
	scan     *scanner       // nil once closed
	current  *record.Record // nil unless on a key
	db       *DB
	snapshot *Snapshot
	err      error
	expiry   int64
	place    place
}

type place uint8

const (
	unplaced place = iota
	forward        // on a key, which it reached going this way
	backward
	pastLast
	beforeFirst
)

var errIteratorClosed = fmt.Errorf("the iterator is %w", ErrClosed)

// NewIterator returns an iterator over the present, not yet on a key. Nil opts select all
// keys. The caller must close it.
func (db *DB) NewIterator(opts *IterOptions) (*Iterator, error) {
	return new(Iterator).open(db, opts) // inlined, which lets the iterator live on the caller's stack
}

func (it *Iterator) open(db *DB, opts *IterOptions) (*Iterator, error) {
	v, err := db.pin()
	if err != nil {
		return nil, db.wrap("iterate over", err)
	}
	return it.start(db, v, nil, opts), nil
}

func (it *Iterator) start(db *DB, v view, s *Snapshot, opts *IterOptions) *Iterator {
	var bounds keys.Span
	if opts != nil {
		bounds = keys.Span{Start: opts.Lower, End: opts.Upper}.Intersect(keys.Span{Start: opts.Prefix, End: keys.PrefixEnd(opts.Prefix)})
	}
	it.db, it.snapshot, it.scan = db, s, newScanner(db, v, bounds)
	return it
}

// First moves to the least key.
func (it *Iterator) First() bool { return it.seek(keys.Span{}, false) }

// Last moves to the greatest key.
func (it *Iterator) Last() bool { return it.seek(keys.Span{}, true) }

// SeekGE moves to the least key within the bounds that is at least key.
func (it *Iterator) SeekGE(key []byte) bool { return it.seek(keys.Span{Start: key}, false) }

// SeekLT moves to the greatest key within the bounds that is less than key.
func (it *Iterator) SeekLT(key []byte) bool {
	if key == nil {
		key = []byte{} // a key, not a missing bound
	}
	return it.seek(keys.Span{End: key}, true)
}

// Next moves to the next key. From before the first key, or before any move, that is the first.
func (it *Iterator) Next() bool {
	switch it.place {
	case forward:
		return it.nextInRun() || it.step()
	case backward:
		return it.SeekGE(keys.Successor(it.Key()))
	case pastLast:
		it.usable()
		return false
	}
	return it.First()
}

// Prev moves to the previous key. From past the last key, or before any move, that is the last.
func (it *Iterator) Prev() bool {
	switch it.place {
	case backward:
		return it.nextInRun() || it.step()
	case forward:
		return it.SeekLT(it.Key())
	case beforeFirst:
		it.usable()
		return false
	}
	return it.Last()
}

// Key returns the current key, or nil if there is none. It is valid until the iterator moves
// or is closed, and must not be changed.
func (it *Iterator) Key() []byte {
	if it.current == nil {
		return nil
	}
	return slices.Clip(it.current.Key)
}

// Value returns the current value, under the terms of Key.
func (it *Iterator) Value() []byte {
	if it.current == nil {
		return nil
	}
	return slices.Clip(it.current.Value)
}

// ExpiresAt returns when the current key expires, or the zero time if it does not.
func (it *Iterator) ExpiresAt() time.Time {
	if it.expiry == 0 {
		return time.Time{}
	}
	return time.Unix(0, it.expiry)
}

// All yields every key and value from the first on, wherever the iterator was, under the terms
// of Key. It does not close the iterator. Check [Iterator.Err] afterwards.
func (it *Iterator) All() iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for ok := it.First(); ok && yield(it.Key(), it.Value()); {
			ok = it.Next()
		}
	}
}

// Err returns the error that stopped the iterator, if one did.
func (it *Iterator) Err() error { return it.err }

// Close releases the iterator, and returns its error if it had one. Later calls fail with
// [ErrClosed].
func (it *Iterator) Close() error {
	if it.scan == nil {
		return errIteratorClosed
	}
	it.usable()
	if it.snapshot != nil {
		it.snapshot.release()
	} else {
		it.db.unpin(it.scan.view.version)
	}
	it.scan.recycle()
	it.scan = nil
	it.leave(unplaced)
	return it.err
}

func (it *Iterator) usable() bool {
	switch {
	case it.err != nil:
	case it.scan == nil:
		it.fail(errIteratorClosed)
	case it.db.closed.Load():
		it.fail(ErrClosed)
	}
	return it.err == nil
}

func (it *Iterator) fail(err error) bool {
	it.err = it.db.wrap("iterate over", err)
	return it.leave(unplaced)
}

func (it *Iterator) leave(p place) bool {
	it.current, it.expiry, it.place = nil, 0, p
	return false
}

func (it *Iterator) seek(span keys.Span, reverse bool) bool {
	if !it.usable() {
		return false
	}
	it.scan.seek(span, reverse)
	return it.step()
}

// nextInRun is step for the usual case: a plain value that the scanner holds already.
func (it *Iterator) nextInRun() bool {
	s := it.scan
	if at := s.at + 1; at < len(s.run) && s.run[at].Kind == 0 && !it.db.closed.Load() {
		s.at, it.current, it.expiry = at, &s.run[at], 0
		return true
	}
	return false
}

// step moves to the scanner's next record, and turns its stored value into the user's.
func (it *Iterator) step() bool {
	if !it.usable() {
		return false
	}
	s := it.scan
	switch ok, err := s.advance(); {
	case err != nil:
		return it.fail(err)
	case !ok && s.reverse:
		return it.leave(beforeFirst)
	case !ok:
		return it.leave(pastLast)
	}
	if it.current, it.expiry, it.place = &s.run[s.at], 0, forward; s.reverse {
		it.place = backward
	}
	var err error
	if r := it.current; r.Kind != 0 {
		if it.expiry, r.Value = r.Kind.Split(r.Value); r.Kind&record.InLog != 0 {
			r.Value, err = s.largeValue(r.Value)
		}
	}
	return err == nil || it.fail(err)
}
