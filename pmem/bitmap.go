package pmem

import "math/bits"

// A bitmap has a bit for each slot of a chunk.
type bitmap [slotsPerChunk / 64]uint64

// slotRun returns the bitmap of n slots, starting at first.
func slotRun(first, n int) (b bitmap) {
	for i := range b {
		from, to := max(first-64*i, 0), min(first+n-64*i, 64)
		if from < to {
			b[i] = ^uint64(0) >> (64 - (to - from)) << from
		}
	}
	return b
}

var allSlots = slotRun(0, slotsPerChunk)

func (b bitmap) or(o bitmap) bitmap {
	for i := range b {
		b[i] |= o[i]
	}
	return b
}

func (b bitmap) without(o bitmap) bitmap {
	for i := range b {
		b[i] &^= o[i]
	}
	return b
}

func (b bitmap) empty() bool { return b == bitmap{} }

func (b bitmap) count() (n int) {
	for _, w := range b {
		n += bits.OnesCount64(w)
	}
	return n
}

// firstSet returns the lowest set bit, or slotsPerChunk.
func (b bitmap) firstSet() int {
	for i, w := range b {
		if w != 0 {
			return 64*i + bits.TrailingZeros64(w)
		}
	}
	return slotsPerChunk
}

// runs yields the start and length of each run of set bits.
func (b bitmap) runs(yield func(first, n int) bool) {
	for !b.empty() {
		first := b.firstSet()
		end := allSlots.without(b.or(slotRun(0, first))).firstSet()
		if !yield(first, end-first) {
			return
		}
		b = b.without(slotRun(0, end))
	}
}

// find returns the start of the first run of n set bits.
func (b bitmap) find(n int) (int, bool) {
	for first, length := range b.runs {
		if length >= n {
			return first, true
		}
	}
	return 0, false
}
