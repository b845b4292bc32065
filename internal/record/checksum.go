package record

import "hash/crc32"

// UnitBody is the length of what follows the checksum in a block of 512 bytes.
const UnitBody = 512 - 4

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum returns the CRC-32C of b, continued from seed.
func Checksum(seed uint32, b []byte) uint32 { return crc32.Update(seed, castagnoli, b) }
