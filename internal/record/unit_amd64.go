package record

import (
	"hash/crc32"

	"golang.org/x/sys/cpu"
)

var hasCLMUL = cpu.X86.HasSSE42 && cpu.X86.HasPCLMULQDQ

// laneShifts carry the checksums of the first two lanes over the bytes that follow them.
var laneShifts = [2]uint64{powerOfX(2*8*laneSize - 33), powerOfX(8*laneSize - 33)}

const laneSize = (UnitBody - 4) / 3

// powerOfX returns x^n modulo the polynomial, with its bits reflected.
func powerOfX(n int) uint64 {
	p := uint32(1 << 31)
	for range n {
		p = p>>1 ^ -(p&1)&crc32.Castagnoli
	}
	return uint64(p)
}

// ChecksumUnit is Checksum for the length that every get verifies. It joins three lanes by
// multiplication, where the standard library looks up tables that a get has to fetch first.
func ChecksumUnit(seed uint32, b *[UnitBody]byte) uint32 {
	if hasCLMUL {
		return checksumLanes(seed, b, &laneShifts)
	}
	return Checksum(seed, b[:])
}

//go:noescape
func checksumLanes(seed uint32, b *[UnitBody]byte, shifts *[2]uint64) uint32
