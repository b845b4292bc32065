package fluidkv

import (
	"fmt"
	"sync/atomic"
)

var errSnapshotClosed = fmt.Errorf("the snapshot is %w", ErrClosed)

// A Snapshot reads the store as it was at one point in time, and judges expiry by that time.
// It blocks nobody, but keeps the memory and space of what it sees until it is closed.
// It is safe for any number of goroutines.
type Snapshot struct {
	db     *DB
	view   view
	closed atomic.Bool
	users  atomic.Int64 // itself and its iterators
}

// NewSnapshot returns a snapshot of the present. The caller must close it.
func (db *DB) NewSnapshot() (*Snapshot, error) {
	v, err := db.pin()
	if err != nil {
		return nil, db.wrap("snapshot", err)
	}
	v.shared.Store(true)
	s := &Snapshot{db: db, view: v}
	s.users.Store(1)
	return s, nil
}

// Get is [DB.Get] as of the snapshot.
func (s *Snapshot) Get(key []byte) ([]byte, error) { return s.db.get(s, key) }

// GetAppend is [DB.GetAppend] as of the snapshot.
func (s *Snapshot) GetAppend(dst, key []byte) ([]byte, error) { return s.db.read(s, dst, key, true) }

// Has is [DB.Has] as of the snapshot.
func (s *Snapshot) Has(key []byte) (bool, error) { return s.db.has(s, key) }

// NewIterator is [DB.NewIterator] as of the snapshot. The iterator may outlive the snapshot.
func (s *Snapshot) NewIterator(opts *IterOptions) (*Iterator, error) {
	for {
		users := s.users.Load()
		switch {
		case s.db.closed.Load():
			return nil, s.db.wrap("iterate over", ErrClosed)
		case users == 0 || s.closed.Load():
			return nil, s.db.wrap("iterate over", errSnapshotClosed)
		case s.users.CompareAndSwap(users, users+1):
			return new(Iterator).start(s.db, s.view, s, opts), nil
		}
	}
}

// Close releases the snapshot. Later calls give [ErrClosed].
func (s *Snapshot) Close() error {
	if s.closed.Swap(true) {
		return errSnapshotClosed
	}
	s.release()
	if s.db.closed.Load() {
		return s.db.wrap("close a snapshot of", ErrClosed)
	}
	return nil
}

func (s *Snapshot) release() {
	if s.users.Add(-1) == 0 {
		s.db.unpin(s.view.version)
	}
}
