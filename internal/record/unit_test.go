package record

import (
	"testing"

	"pgregory.net/rapid"
)

func TestChecksumUnitIsCRC32C(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		seed, b := rapid.Uint32().Draw(t, "seed"), rapid.SliceOfN(rapid.Byte(), UnitBody, UnitBody).Draw(t, "body")
		if got, want := ChecksumUnit(seed, (*[UnitBody]byte)(b)), Checksum(seed, b); got != want {
			t.Fatalf("ChecksumUnit = %#x; want %#x", got, want)
		}
	})
}
