// Package backup encodes and decodes the stream that DB.Backup writes and Restore reads.
// A Writer or Reader belongs to one goroutine.
//
// Records form one run of bytes, which is cut into frames without regard to where they end.
// So no length is believed before its checksum is, and neither side buffers more than a frame
// and a record. docs/backup-format.md is the specification.
//
//	stream: | header | frame ... | empty frame |
//	header: | "FLUIDBAK" | version u32 | crc u32 |
//	frame:  | length u32 | payload | crc u32 |
//	record: | key length<<1 + expires, uvarint | value length, uvarint |
//	        | if expires: Unix seconds, varint; nanoseconds, uvarint | key | value |
//
// Each crc covers the whole stream before it, less the earlier crcs, so a frame that is lost,
// repeated or moved is noticed.
package backup

import (
	"errors"
	"hash/crc32"
	"time"
)

const (
	magic   = "FLUIDBAK"
	version = 1

	wordBytes     = 4
	headerBytes   = len(magic) + 2*wordBytes
	maxFrameBytes = 64 << 10

	maxKeyBytes   = 1<<16 - 1
	maxValueBytes = 256 << 20
)

var (
	// ErrCorrupt is wrapped by the error for a stream that is cut, damaged or no backup.
	ErrCorrupt = errors.New("bad backup")
	// ErrVersion is wrapped by the error for a sound stream in a newer format.
	ErrVersion = errors.New("backup from a newer release")
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Record is one key with its value.
type Record struct {
	Key, Value []byte
	ExpiresAt  time.Time // zero for never
}
