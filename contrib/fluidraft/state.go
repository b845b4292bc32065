package fluidraft

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/fluidkv/fluidkv"
)

// The users' keys are stored behind a prefix, which leaves room for appliedKey.
const userPrefix = 'k'

var appliedKey = []byte("applied")

// Beside the state's folder, while a snapshot is being installed.
const (
	incomingSuffix = ".incoming"
	retiredSuffix  = ".retired"
)

// state is the replicated state machine.
//
//  1. The store holds the effect of exactly the entries up to the index under appliedKey,
//     which is written in one batch with each entry's writes.
//  2. Entries up to that index are skipped. So the store needs no syncs, since Raft replays
//     what power loss takes, and a snapshot may be newer than the index that Raft gives it.
//  3. The index never goes down, so a read after a barrier cannot see an older state.
//  4. An entry that cannot be applied stops the node: skipping it would fork the replicas.
type state struct {
	dir  string
	opts *fluidkv.Options

	ctx  context.Context // ends, with the cause, when the node stops
	stop context.CancelCauseFunc

	applied uint64 // owned by Raft's state machine goroutine

	mu sync.RWMutex // that goroutine holds it to replace db; others, to use db
	db *fluidkv.DB
}

var _ raft.BatchingFSM = (*state)(nil)

func openState(dir string, opts *fluidkv.Options) (*state, error) {
	s := &state{dir: dir, opts: withDurability(opts, fluidkv.Buffered)}
	s.opts.MustExist = false // the log's must; a state can be made again from it
	if err := s.removeLeftovers(); err != nil {
		return nil, err
	}
	var err error
	if s.db, s.applied, err = s.open(dir); err != nil {
		return nil, err
	}
	s.ctx, s.stop = context.WithCancelCause(context.Background())
	return s, nil
}

func (s *state) open(dir string) (*fluidkv.DB, uint64, error) {
	db, err := fluidkv.Open(dir, s.opts)
	if err != nil {
		return nil, 0, err
	}
	applied, err := getUint64(db, appliedKey)
	if err != nil {
		return nil, 0, errors.Join(err, db.Close())
	}
	return db, applied, nil
}

func (s *state) removeLeftovers() error {
	return errors.Join(os.RemoveAll(s.dir+incomingSuffix), os.RemoveAll(s.dir+retiredSuffix))
}

// view runs a short read of the store.
func view[T any](s *state, read func(*fluidkv.DB) (T, error)) (T, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return read(s.db)
}

// outcome is the answer to a command.
type outcome struct {
	held bool // what the command expected
	err  error
}

// Apply implements raft.FSM.
func (s *state) Apply(log *raft.Log) any {
	if s.ctx.Err() != nil {
		return outcome{err: context.Cause(s.ctx)}
	}
	if log.Index <= s.applied {
		return outcome{} // a replay, for which nobody waits
	}
	held, err := s.apply(log)
	if err != nil {
		err = fmt.Errorf("the node has stopped: apply entry %d: %w", log.Index, err)
		s.stop(err)
	}
	return outcome{held, err}
}

func (s *state) apply(log *raft.Log) (held bool, err error) {
	var batch fluidkv.Batch
	if log.Type == raft.LogCommand {
		if held, err = plan(s.db, log.Data, &batch); err != nil {
			return false, err
		}
	}
	batch.Put(appliedKey, binary.BigEndian.AppendUint64(nil, log.Index))
	if err := s.db.Apply(&batch); err != nil {
		return false, err
	}
	s.applied = log.Index
	return held, nil
}

// ApplyBatch makes Raft pass changes of membership too, so that the applied index keeps up
// with that of any snapshot.
func (s *state) ApplyBatch(logs []*raft.Log) []any {
	outcomes := make([]any, len(logs))
	for i, log := range logs {
		outcomes[i] = s.Apply(log)
	}
	return outcomes
}

// Snapshot implements raft.FSM.
func (s *state) Snapshot() (raft.FSMSnapshot, error) {
	if s.ctx.Err() != nil {
		return nil, context.Cause(s.ctx)
	}
	return snapshot{s.ctx, s.db}, nil
}

type snapshot struct {
	ctx context.Context
	db  *fluidkv.DB
}

// Persist leaves it to Raft to close or cancel the sink.
func (s snapshot) Persist(sink raft.SnapshotSink) error { return s.db.Backup(s.ctx, sink) }

func (snapshot) Release() {}

// Restore builds the new store beside the old one, which a bad snapshot thus leaves alone.
func (s *state) Restore(r io.ReadCloser) error {
	incoming := s.dir + incomingSuffix
	if err := s.removeLeftovers(); err != nil {
		return err
	}
	if err := fluidkv.Restore(s.ctx, incoming, r, s.opts); err != nil {
		if errors.Is(err, fluidkv.ErrNoSpace) { // or the leader would send it again for ever
			s.stop(fmt.Errorf("the node has stopped: install a snapshot: %w", err))
		}
		return err
	}
	db, applied, err := s.open(incoming)
	if err != nil {
		return err
	}
	if err := db.Close(); err != nil {
		return err
	}
	if applied > s.applied {
		if err := s.replace(incoming); err != nil {
			s.stop(fmt.Errorf("the node has stopped: install a snapshot: %w", err))
			return err
		}
	}
	return s.removeLeftovers()
}

// replace swaps the store for the one in incoming. A crash in between leaves no store, or the
// old one, and the next Open installs the snapshot again.
func (s *state) replace(incoming string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	_ = s.db.Close() // its contents no longer matter
	if err := os.Rename(s.dir, s.dir+retiredSuffix); err != nil {
		return err
	}
	if err := os.Rename(incoming, s.dir); err != nil {
		return err
	}
	db, applied, err := s.open(s.dir)
	if err == nil {
		s.db, s.applied = db, applied
	}
	return err
}
