package faststore

import (
	"bytes"
	"math"
	"slices"

	"github.com/fluidkv/fluidkv/internal/cpu"
	"github.com/fluidkv/fluidkv/internal/keys"
	"github.com/fluidkv/fluidkv/internal/merge"
	"github.com/fluidkv/fluidkv/internal/record"
)

// A Cursor reads an index as a merge.Source, a leaf at a time, as of one LSN. The zero value
// is ready for Reset.
type Cursor struct {
	// Skipped counts the keys passed over because a range deletion hides them.
	Skipped int

	index   *Index
	lsn     uint64
	spans   *spanSet
	bounds  keys.Span // what is still to be read
	reverse bool
	done    bool
	refs    [fanout]ref
	run     [fanout]record.Record
}

// Reset makes the cursor read x as of lsn, or lets go of its index if x is nil.
func (c *Cursor) Reset(x *Index, lsn uint64) {
	c.index, c.lsn, c.spans = x, lsn, nil
	if x != nil {
		c.spans = x.spans.Load().asOf(lsn)
	}
}

// Source returns a reader of the frozen index, for its flush.
func (x *Index) Source() merge.Source {
	c := new(Cursor)
	c.Reset(x, math.MaxUint64)
	return c
}

// HasDeletions reports whether the cursor sees a range deletion.
func (c *Cursor) HasDeletions() bool { return c.spans != nil }

// Deleted returns the range deletion that holds key.
func (c *Cursor) Deleted(key []byte) (keys.Span, bool) {
	if s := c.spans.find(key); s != nil {
		return s.Span, true
	}
	return keys.Span{}, false
}

// Seek starts over within bounds.
func (c *Cursor) Seek(bounds keys.Span, reverse bool) {
	c.bounds, c.reverse, c.done = bounds, reverse, bounds.Empty()
}

// Next returns the next run of records, which lie in the arena. It never fails.
func (c *Cursor) Next() ([]record.Record, error) {
	n := 0
	for n == 0 && !c.done {
		refs := c.nextLeaf()
		for _, r := range refs {
			cpu.Prefetch(c.index.entry(r)[:entryHeader+16])
		}
		for _, r := range refs {
			e := c.index.asOf(r, c.lsn)
			if e == nil {
				continue
			}
			e.read(&c.run[n])
			if s := c.spans.find(c.run[n].Key); s != nil && s.lsn > e.lsn() {
				c.Skipped++
			} else {
				n++
			}
		}
	}
	return c.run[:n], nil
}

// nextLeaf returns the entries of the next leaf that lie within bounds, and moves the bounds
// past it. Leaves have no links to each other: a descent for each costs little.
func (c *Cursor) nextLeaf() []ref {
	x := c.index
	near, far, want := c.bounds.Start, c.bounds.End, at
	if c.reverse {
		if near, far, want = far, near, before; near == nil {
			want = last
		}
	}
	for {
		n, v := x.descend(near, want, x.approach(near, want))
		from, to, fence := 0, int(n.count), n.high
		i, ok := to, true
		if want != last {
			i, _, ok = x.search(n, v, near)
		}
		if from = i; c.reverse {
			from, to, fence = 0, i, n.low
		}
		if !ok || !n.unchanged(v) {
			continue
		}
		var edge []byte
		if fence != 0 {
			edge = x.entry(fence).key()
		}
		if c.reverse {
			if c.done = fence == 0 || bytes.Compare(edge, far) <= 0; c.done {
				from, _, ok = x.search(n, v, far)
			}
		} else if c.done = fence == 0 || !keys.Below(edge, far); c.done && far != nil {
			to, _, ok = x.search(n, v, far)
		}
		refs := c.refs[:copy(c.refs[:], n.refs[min(from, to):to])]
		if !ok || !n.unchanged(v) {
			continue
		}
		if c.reverse {
			slices.Reverse(refs)
			c.bounds.End = edge
		} else {
			c.bounds.Start = edge
		}
		return refs
	}
}
