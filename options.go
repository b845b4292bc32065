package fluidkv

import (
	"fmt"
	"log/slog"
)

// Options configure [Open]. The zero value is durable and verifies checksums.
type Options struct {
	// MemoryBudget is the anonymous memory that the store may use, in bytes. Mapped files
	// do not count. The least is 8 MiB. The default is 256 MiB or, in a Linux container, a
	// quarter of the memory limit if that is less.
	MemoryBudget int64

	// MaxSize caps the store's files, in bytes. The least is 32 MiB. Zero lets them grow
	// until the file system is full.
	MaxSize int64

	// Media says how writes are made durable. It may differ from one Open to the next.
	Media Media

	// Durability says when writes are made durable.
	Durability Durability

	// ReadOnly opens an existing store without writing a byte. Any number of read-only
	// handles may share a store, but not with a writer.
	ReadOnly bool

	// MustExist makes Open fail with an error that wraps [io/fs.ErrNotExist], where it would
	// create a store.
	MustExist bool

	// Logger hears of recovery, background work and faults. Nil is silent.
	Logger *slog.Logger

	// Tuning overrides what the store otherwise works out for itself.
	Tuning Tuning
}

// Tuning is for experiments: each field turns off or fixes something that the store otherwise
// works out for itself. Leave it zero.
type Tuning struct {
	// BufferTrees fixes how many buffer-trees a key range gathers before it is compacted,
	// from 1 to 64, and so turns the load-aware controller off.
	BufferTrees int

	// CompactionPartitions is how many key ranges are flushed or merged in parallel, from
	// 1 to 256. Each needs 512 KiB of the budget.
	CompactionPartitions int

	// NoHorizontalBatching makes each write pay for its own fence or sync.
	NoHorizontalBatching bool

	// NoFilters leaves out the filters that spare a read the trees that lack its key.
	NoFilters bool
}

// Media is a kind of storage, which decides how a write is made durable.
type Media int

const (
	// MediaAuto chooses MediaPM on a DAX mount and MediaFile elsewhere.
	MediaAuto Media = iota
	// MediaPM writes cache lines back to persistent memory. It needs a DAX mount.
	MediaPM
	// MediaFile syncs ordinary files, once for a whole group of writers.
	MediaFile
	// MediaEmulatedPM runs the instructions of MediaPM on any file. It is for benchmarks:
	// it is not safe from power loss.
	MediaEmulatedPM
)

// String returns "auto", "pm", "file" or "emulated-pm".
func (m Media) String() string {
	switch m {
	case MediaAuto:
		return "auto"
	case MediaPM:
		return "pm"
	case MediaFile:
		return "file"
	case MediaEmulatedPM:
		return "emulated-pm"
	}
	return fmt.Sprintf("Media(%d)", int(m))
}

// Durability says what a write that has returned will survive.
type Durability int

const (
	// Durable writes survive power loss, and no reader sees one before it is durable.
	Durable Durability = iota
	// Buffered writes survive a crash of the process. After power loss the store holds a
	// prefix of them, with all before the last Sync or Close. It syncs itself each second.
	Buffered
)

// String returns "durable" or "buffered".
func (d Durability) String() string {
	switch d {
	case Durable:
		return "durable"
	case Buffered:
		return "buffered"
	}
	return fmt.Sprintf("Durability(%d)", int(d))
}
