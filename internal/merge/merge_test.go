package merge_test

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/fluidkv/fluidkv/internal/keys"
	"github.com/fluidkv/fluidkv/internal/merge"
	"github.com/fluidkv/fluidkv/internal/record"
	"github.com/fluidkv/fluidkv/internal/trial"
)

// stack returns sources, newest first, what they come to, and how many records they hold
// within bounds.
func stack(rng *rand.Rand, bounds keys.Span) (sources []merge.Source, merged trial.Model, records int) {
	merged = make(trial.Model)
	for range rng.IntN(7) {
		s := &trial.Source{Model: trial.Records(rng, rng.IntN(150))}
		if rng.IntN(3) == 0 {
			s.Spans = keys.Union([]keys.Span{trial.Span(rng), trial.Span(rng)}[rng.IntN(2):])
		}
		merged.Cover(s.Model, s.Spans)
		sources, records = slices.Insert(sources, 0, merge.Source(s)), records+len(s.Model.Sorted(bounds, false))
	}
	return sources, merged, records
}

func TestMergerYieldsTheNewestRecordThatNoRangeDeletionHides(t *testing.T) {
	rng := trial.Rand(t)
	var m merge.Merger
	for round := range trial.Rounds(1000) {
		bounds, reverse, skip := trial.Span(rng), round%2 == 1, 0
		if round%5 == 0 {
			prefix := []byte("tenant/0042/")
			bounds, skip = keys.Span{Start: prefix, End: keys.PrefixEnd(prefix)}, len(prefix)
		}
		sources, merged, _ := stack(rng, bounds)
		trial.Must(t, m.Seek(sources, bounds, reverse, skip))
		trial.Yields(t, m.Next, merged.Sorted(bounds, reverse))
	}
}

// A compaction accounts for large values by what it sees dropped.
func TestEveryRecordIsEitherYieldedOrDropped(t *testing.T) {
	rng := trial.Rand(t)
	for range trial.Rounds(300) {
		bounds, dropped := trial.Span(rng), 0
		sources, merged, records := stack(rng, bounds)
		m := merge.Merger{Dropped: func(*record.Record) { dropped++ }}
		trial.Must(t, m.Seek(sources, bounds, false, 0))
		want := merged.Sorted(bounds, false)
		trial.Yields(t, m.Next, want)
		if len(want)+dropped != records || m.Skipped != dropped {
			t.Fatalf("of %d records, %d were yielded, %d dropped and %d skipped", records, len(want), dropped, m.Skipped)
		}
	}
}

func TestASourcesErrorIsNotTakenForItsEnd(t *testing.T) {
	rng, broken := trial.Rand(t), errors.New("broken")
	for n := range 50 {
		sources := []merge.Source{
			&trial.Source{Model: trial.Records(rng, 30)},
			&trial.Source{Model: trial.Records(rng, n), Err: broken},
		}
		var m merge.Merger
		err := m.Seek(sources, keys.Span{}, n%2 == 1, 0)
		if err == nil {
			_, err = trial.Collect(m.Next)
		}
		trial.Is(t, err, broken)
	}
}
