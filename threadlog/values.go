package threadlog

import (
	"slices"

	"github.com/fluidkv/fluidkv/internal/fault"
	"github.com/fluidkv/fluidkv/internal/record"
	"github.com/fluidkv/fluidkv/pmem"
)

// AppendValue appends a large value to dst. The caller catches faults.
func AppendValue(dst []byte, pool *pmem.Pool, extents record.Extents) ([]byte, error) {
	size := extents.Bytes()
	if size > record.MaxValue {
		return dst, fault.Corruptf("a record names a value of %d bytes", size)
	}
	if size > record.MaxExtent && int64(size) > pool.Size() {
		return dst, fault.Corruptf("a record names a value of %d bytes, more than the pool holds", size)
	}
	out := slices.Grow(dst, size)
	for e := range extents.All {
		piece, err := readPiece(pool, e)
		if err != nil {
			return dst, err
		}
		out = append(out, piece...)
	}
	return out, nil
}

// CheckValue verifies a large value. The caller catches faults.
func CheckValue(pool *pmem.Pool, extents record.Extents) error {
	for e := range extents.All {
		if _, err := readPiece(pool, e); err != nil {
			return err
		}
	}
	return nil
}

func readPiece(pool *pmem.Pool, e record.Extent) ([]byte, error) {
	piece, err := pool.Read(pmem.Addr(e.Addr), int(e.Len))
	if err == nil && record.Checksum(0, piece) != e.Sum {
		err = fault.Corruptf("the value at offset %d fails its checksum", e.Addr)
	}
	return piece, err
}
