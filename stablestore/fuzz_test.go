package stablestore

import (
	"testing"

	"github.com/fluidkv/fluidkv/internal/keys"
	"github.com/fluidkv/fluidkv/internal/trial"
	"github.com/fluidkv/fluidkv/manifest"
)

// FuzzRangeItems opens two ranges over the sound items of four trees.
func FuzzRangeItems(f *testing.F) {
	g := newRig(f)
	g.flush(run(0, 1000), nil)
	job := g.job()
	parts, err := g.c.Split(job, g.ranges.All[0], 2, g.manifest.NewID)
	g.commit(job, err, 0, 1, parts...)
	f.Add(parts[0].encode(), parts[1].encode(), []byte("run/000500"))
	f.Add(parts[0].encode(), parts[0].encode(), []byte{})
	f.Add([]byte("\x00\xff\xff\xff\xff\x0f"), []byte{}, []byte{})
	f.Fuzz(func(t *testing.T, first, second, key []byte) {
		_, items, err := manifest.Open(g.pool.Pool)
		trial.Must(t, err)
		items[manifest.Range] = map[uint64][]byte{1: first, 2: second}
		var ranges *Ranges
		trial.Frugal(t, len(first)+len(second), func() { ranges, err = Open(g.pool.Pool, items) })
		if trial.Refused(t, err) {
			return
		}
		if !ranges.Of(key).Contains(key) || !keys.Below(ranges.All[0].Start, ranges.All[1].Start) {
			t.Fatalf("%q is in the range %q", key, ranges.Of(key).Span)
		}
		if records := ranges.Buffered.Records + ranges.Stable.Records; records != 1000 {
			t.Fatalf("the ranges hold %d records", records)
		}
	})
}
