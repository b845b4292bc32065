package fluidraft

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/hashicorp/raft"

	"github.com/fluidkv/fluidkv"
)

// An entry is stored under 'l' and its big-endian index, and a stable value under 's' and
// its key.
//
//	entry: | format u8 | type u8 | term u64 | appended, Unix ns or 0, i64 | data length u32 | data | extensions |
const (
	logPrefix    = 'l'
	stablePrefix = 's'

	entryFormat      = 1
	entryHeaderBytes = 22
)

// LogStore keeps a Raft log and stable store in FluidKV. It is safe for any number of
// goroutines.
type LogStore struct {
	db *fluidkv.DB
}

var (
	_ raft.LogStore          = (*LogStore)(nil)
	_ raft.StableStore       = (*LogStore)(nil)
	_ raft.MonotonicLogStore = (*LogStore)(nil)
)

// OpenLogStore opens the store in dir as [fluidkv.Open] does, but always as
// [fluidkv.Durable]: Raft is unsafe on a log that forgets.
func OpenLogStore(dir string, opts *fluidkv.Options) (*LogStore, error) {
	db, err := fluidkv.Open(dir, withDurability(opts, fluidkv.Durable))
	if err != nil {
		return nil, err
	}
	return &LogStore{db}, nil
}

func withDurability(opts *fluidkv.Options, d fluidkv.Durability) *fluidkv.Options {
	var own fluidkv.Options
	if opts != nil {
		own = *opts
	}
	own.Durability = d
	return &own
}

// Close closes the store. Shut Raft down first.
func (s *LogStore) Close() error { return s.db.Close() }

func logKey(index uint64) []byte { return binary.BigEndian.AppendUint64([]byte{logPrefix}, index) }

func prefixed(prefix byte, key []byte) []byte { return append([]byte{prefix}, key...) }

// FirstIndex returns the index of the oldest entry, or 0 if there is none.
func (s *LogStore) FirstIndex() (uint64, error) { return s.edge((*fluidkv.Iterator).First) }

// LastIndex returns the index of the newest entry, or 0 if there is none.
func (s *LogStore) LastIndex() (uint64, error) { return s.edge((*fluidkv.Iterator).Last) }

func (s *LogStore) edge(seek func(*fluidkv.Iterator) bool) (uint64, error) {
	it, err := s.db.NewIterator(&fluidkv.IterOptions{Prefix: []byte{logPrefix}})
	if err != nil {
		return 0, err
	}
	defer it.Close()
	if !seek(it) {
		return 0, it.Err()
	}
	return decodeUint64("log index", it.Key()[1:])
}

// GetLog reads the entry at index into log, or returns [raft.ErrLogNotFound].
func (s *LogStore) GetLog(index uint64, log *raft.Log) error {
	v, err := s.db.Get(logKey(index))
	switch {
	case errors.Is(err, fluidkv.ErrNotFound):
		return raft.ErrLogNotFound // unwrapped, since Raft compares with ==
	case err != nil:
		return err
	case len(v) > 0 && v[0] > entryFormat:
		return fmt.Errorf("log entry %d has format %d: %w", index, v[0], fluidkv.ErrVersion)
	case len(v) < entryHeaderBytes || int64(binary.BigEndian.Uint32(v[18:])) > int64(len(v)-entryHeaderBytes):
		return fmt.Errorf("log entry %d is too short: %w", index, fluidkv.ErrCorrupt)
	}
	*log = raft.Log{Index: index, Type: raft.LogType(v[1]), Term: binary.BigEndian.Uint64(v[2:])}
	if nanos := int64(binary.BigEndian.Uint64(v[10:])); nanos != 0 {
		log.AppendedAt = time.Unix(0, nanos)
	}
	end := entryHeaderBytes + int(binary.BigEndian.Uint32(v[18:]))
	if end > entryHeaderBytes {
		log.Data = v[entryHeaderBytes:end:end]
	}
	if end < len(v) {
		log.Extensions = v[end:]
	}
	return nil
}

// StoreLog makes one entry durable.
func (s *LogStore) StoreLog(log *raft.Log) error { return s.StoreLogs([]*raft.Log{log}) }

// StoreLogs makes the entries durable, all or none.
func (s *LogStore) StoreLogs(logs []*raft.Log) error {
	var batch fluidkv.Batch
	var v []byte
	for _, log := range logs {
		var nanos int64
		if !log.AppendedAt.IsZero() {
			nanos = log.AppendedAt.UnixNano()
		}
		v = binary.BigEndian.AppendUint64(append(v[:0], entryFormat, byte(log.Type)), log.Term)
		v = binary.BigEndian.AppendUint64(v, uint64(nanos))
		v = binary.BigEndian.AppendUint32(v, uint32(len(log.Data)))
		v = append(append(v, log.Data...), log.Extensions...)
		batch.Put(logKey(log.Index), v)
	}
	return s.db.Apply(&batch)
}

// DeleteRange removes the entries from first to last, both included.
func (s *LogStore) DeleteRange(first, last uint64) error {
	if last == math.MaxUint64 {
		return s.db.DeleteRange(logKey(first), []byte{logPrefix + 1})
	}
	return s.db.DeleteRange(logKey(first), logKey(last+1))
}

// IsMonotonic asks Raft to drop the whole log when it installs a snapshot, and so to leave no
// gap. That costs one range deletion.
func (s *LogStore) IsMonotonic() bool { return true }

// Set makes a stable value durable.
func (s *LogStore) Set(key, value []byte) error { return s.db.Put(prefixed(stablePrefix, key), value) }

// Get returns a stable value, or nil if there is none.
func (s *LogStore) Get(key []byte) ([]byte, error) {
	return getOrNil(s.db, prefixed(stablePrefix, key))
}

// SetUint64 makes a stable number durable.
func (s *LogStore) SetUint64(key []byte, value uint64) error {
	return s.Set(key, binary.BigEndian.AppendUint64(nil, value))
}

// GetUint64 returns a stable number, or 0 if there is none.
func (s *LogStore) GetUint64(key []byte) (uint64, error) {
	return getUint64(s.db, prefixed(stablePrefix, key))
}

func getOrNil(db *fluidkv.DB, key []byte) ([]byte, error) {
	value, err := db.Get(key)
	if errors.Is(err, fluidkv.ErrNotFound) {
		return nil, nil
	}
	return value, err
}

func getUint64(db *fluidkv.DB, key []byte) (uint64, error) {
	value, err := getOrNil(db, key)
	if value == nil {
		return 0, err
	}
	return decodeUint64(string(key), value)
}

func decodeUint64(what string, p []byte) (uint64, error) {
	if len(p) != 8 {
		return 0, fmt.Errorf("%q has %d bytes, not 8: %w", what, len(p), fluidkv.ErrCorrupt)
	}
	return binary.BigEndian.Uint64(p), nil
}
