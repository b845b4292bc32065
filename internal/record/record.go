// Package record defines a key's value as every stage stores it, and the checksum and the
// varint codec that the stages' formats share.
package record

import (
	"encoding/binary"
)

// Limits on what users store.
const (
	MaxKey   = 1<<16 - 1
	MaxValue = 256 << 20
	// MaxInline is the longest value that sits beside its key. Longer ones stay in the log.
	MaxInline = 128
)

// A Kind says how to read a record's value. Zero is a plain value.
type Kind uint8

// The bits of a Kind.
const (
	Tombstone Kind = 1 << iota // the key is deleted
	Expires                    // the value starts with its expiry, in Unix nanoseconds
	InLog                      // the rest of the value is a list of extents

	KindMask = Tombstone | Expires | InLog
)

// ExpirySize is the length of an expiry in a value.
const ExpirySize = 8

// A Record is one version of a key. Its slices belong to whoever produced it.
type Record struct {
	Key   []byte
	Value []byte
	Kind  Kind
}

// Valid reports whether a value of n bytes can be of this kind.
func (k Kind) Valid(n int) bool {
	if k&Expires != 0 {
		n -= ExpirySize
	}
	switch k &^ Expires {
	case 0:
		return n >= 0 && n <= MaxInline
	case InLog:
		return n > 0 && n%ExtentSize == 0 && n/ExtentSize <= MaxValue/MaxExtent
	}
	return k == Tombstone && n == 0
}

// Split separates a stored value into its expiry, zero if it has none, and the rest.
func (k Kind) Split(value []byte) (expiry int64, rest []byte) {
	if k&Expires == 0 {
		return 0, value
	}
	return int64(binary.LittleEndian.Uint64(value)), value[ExpirySize:]
}

// Expired reports whether a stored value has an expiry, and it has come by now.
func (k Kind) Expired(value []byte, now int64) bool {
	expiry, _ := k.Split(value)
	return k&Expires != 0 && expiry <= now
}

// Extents returns where in the logs a stored value lies, if it does.
func (k Kind) Extents(value []byte) Extents {
	if k&InLog == 0 {
		return nil
	}
	_, rest := k.Split(value)
	return rest
}

// An Extent is a piece of a large value in a log chunk:
//
//	| address 8 | length 4 | CRC-32C of the piece 4 |
type Extent struct {
	Addr uint64
	Len  uint32
	Sum  uint32
}

const (
	// ExtentSize is the length of an encoded Extent.
	ExtentSize = 16
	// MaxExtent is the longest piece. It bounds what the end of a chunk can waste.
	MaxExtent = 256 << 10
)

// Append appends the encoded extent to dst.
func (e Extent) Append(dst []byte) []byte {
	dst = binary.LittleEndian.AppendUint64(dst, e.Addr)
	dst = binary.LittleEndian.AppendUint32(dst, e.Len)
	return binary.LittleEndian.AppendUint32(dst, e.Sum)
}

// Extents is the encoded list of a value's pieces.
type Extents []byte

// All yields the extents in order.
func (es Extents) All(yield func(Extent) bool) {
	for ; len(es) >= ExtentSize; es = es[ExtentSize:] {
		le := binary.LittleEndian
		if !yield(Extent{le.Uint64(es), le.Uint32(es[8:]), le.Uint32(es[12:])}) {
			return
		}
	}
}

// Bytes returns the length of the value.
func (es Extents) Bytes() int {
	n := 0
	for e := range es.All {
		n += int(e.Len)
	}
	return n
}

// Append appends key and value to dst. Those of one word each, the commonest small record,
// are copied without a call.
func Append(dst, key, value []byte) []byte {
	if n := len(dst); len(key) == 8 && len(value) == 8 && n+16 <= cap(dst) {
		dst = dst[:n+16]
		*(*[8]byte)(dst[n:]), *(*[8]byte)(dst[n+8:]) = [8]byte(key), [8]byte(value)
		return dst
	}
	return append(append(dst, key...), value...)
}
