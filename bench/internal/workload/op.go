// Package workload generates operations: PiBench's, YCSB's, the Facebook ETC mix and
// Twitter's traces. Records are numbered from 0, and a record's id decides its key. A source
// belongs to one goroutine, allocates nothing per operation and writes no shared memory.
package workload

import "time"

// Kind is one of PiBench's five operations, in the order of its report.
type Kind uint8

// The kinds of operation.
const (
	Insert Kind = iota
	Read
	Update
	Remove
	Scan
	NumKinds
)

func (k Kind) String() string { return [...]string{"Insert", "Read", "Update", "Remove", "Scan"}[k] }

// Mode says how an operation depends on what the store holds.
type Mode uint8

// The modes. All that write, Plain apart, read first, and not atomically.
const (
	Plain     Mode = iota
	IfAbsent       // write only if the key is absent
	IfPresent      // write or remove only if the key is present
	Patch          // overwrite the present value from Offset on
	Append         // add Value after the present value
	Prepend        // add Value before the present value
	Fill           // a read that stores Value when it misses, as a cache's client does
)

// Presence is what a source knows of a key.
type Presence uint8

// The states of knowledge.
const (
	Unknown Presence = iota
	Present
	Absent
)

// Op is one operation. Its slices are valid until its source makes the next.
type Op struct {
	Kind   Kind
	Mode   Mode
	Expect Presence
	Key    []byte
	Value  []byte
	Offset int // of a Patch
	Limit  int // of a Scan
	TTL    time.Duration
}

// Source yields one goroutine's operations.
type Source interface {
	// Next fills in op, which must be what it last filled in or zero, and is false at the end.
	Next(op *Op) bool
}

// Pad keeps what one goroutine writes off its neighbours' cache lines, prefetched pairs included.
type Pad [128]byte

// Share returns the part [from, to) of n items that falls to a thread.
func Share(n uint64, thread, threads int) (from, to uint64) {
	t, each, extra := uint64(thread), n/uint64(threads), n%uint64(threads)
	return t*each + min(t, extra), (t+1)*each + min(t+1, extra)
}
