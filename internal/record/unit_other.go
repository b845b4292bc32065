//go:build !amd64

package record

// ChecksumUnit is Checksum for the length that every get verifies.
func ChecksumUnit(seed uint32, b *[UnitBody]byte) uint32 { return Checksum(seed, b[:]) }
