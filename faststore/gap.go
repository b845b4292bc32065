package faststore

import (
	"bytes"
	"math"
	"sync/atomic"

	"github.com/fluidkv/fluidkv/internal/keys"
)

// A gap is a run of dead keys, across all stages, that seeks may jump. It keeps the head of
// a queue cheap between two flushes. There is one at a time, and any put in it ends it.
//
// A reader cannot vouch for what was put after its view began. So a span is first watched,
// and a later reader that finds it empty makes it clear.
type gap struct {
	watched   keys.Span
	watchedAt atomic.Uint64 // every put above this LSN has checked the span
	clear     keys.Span     // within watched
	clearAt   Moment
}

// A Moment is the point in time that a reader sees.
type Moment struct {
	LSN uint64
	Now int64 // by which it judges expiry
}

// endGap is called for each put, after it has its LSN and before it is visible.
func (f *FastStore) endGap(key []byte) {
	for g := f.gap.Load(); g != nil && g.watched.Contains(key); g = f.gap.Load() {
		f.gap.CompareAndSwap(g, nil)
	}
}

// SkipGap returns key, or a later one before which a reader will find nothing live.
func (f *FastStore) SkipGap(key []byte, at Moment) []byte {
	if g := f.gap.Load(); g != nil && at.LSN >= g.clearAt.LSN && at.Now >= g.clearAt.Now && g.clear.Contains(key) {
		return g.clear.End
	}
	return key
}

// NoteGap takes a reader's word that it found no live key in [start, end).
func (f *FastStore) NoteGap(start, end []byte, at Moment) {
	old := f.gap.Load()
	g := &gap{watched: keys.Span{Start: bytes.Clone(start), End: append([]byte{}, end...)}, clearAt: at}
	g.watchedAt.Store(math.MaxUint64)
	g.clear = keys.Span{End: []byte{}}
	if old != nil {
		if at.LSN < old.watchedAt.Load() {
			return
		}
		g.clear = g.watched.Intersect(old.watched)
	}
	if f.gap.CompareAndSwap(old, g) {
		g.watchedAt.Store(f.logs.LastLSN())
	}
}
