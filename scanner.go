package fluidkv

import (
	"bytes"
	"sync"

	"github.com/fluidkv/fluidkv/faststore"
	"github.com/fluidkv/fluidkv/internal/fault"
	"github.com/fluidkv/fluidkv/internal/keys"
	"github.com/fluidkv/fluidkv/internal/merge"
	"github.com/fluidkv/fluidkv/internal/record"
	"github.com/fluidkv/fluidkv/lst"
	"github.com/fluidkv/fluidkv/stablestore"
	"github.com/fluidkv/fluidkv/threadlog"
)

const (
	// A scanner reads ahead more each time, since most seeks want few keys.
	mostAhead      = 32
	mostAheadBytes = 16 << 10
	mostKeptBytes  = 256 << 10 // of buffers, in the pool of scanners
	// crawlWorthNoting is how many dead records in one fill the background hears of.
	crawlWorthNoting = 32
	// longestStay bounds the dead records of one stay, so that Close is not kept waiting.
	longestStay = 64 << 10
)

// A scanner merges the stages of a view, one range after another, and copies the live records
// out a few at a time. So only a fill pays for entering a read, and no caller sees a mapping.
type scanner struct {
	db      *DB
	view    view
	bounds  keys.Span // the iterator's
	rest    keys.Span // of this seek
	reverse bool

	data  []byte
	items []item
	next  int // of items
	ahead int
	err   error // comes after the items
	value []byte

	rangeIndex int
	keyRange   *stablestore.Range // being merged; nil between two
	done       bool
	merger     merge.Merger
	sources    []merge.Source
	fast       []*faststore.Cursor
	trees      []*lst.Cursor
	buffers    [3][]byte // for the keys of bounds and of the seek
}

// An item is a record in scanner.data.
type item struct {
	start, split, end uint32
	kind              record.Kind
}

var scanners = sync.Pool{New: func() any { return &scanner{data: make([]byte, 0, 1<<10)} }}

func newScanner(db *DB, v view, bounds keys.Span) *scanner {
	s := scanners.Get().(*scanner)
	s.db, s.view = db, v
	s.bounds = keys.Span{Start: s.keep(0, bounds.Start), End: s.keep(1, bounds.End)}
	return s
}

// keep copies key, which stays nil or not nil, into buffer i.
func (s *scanner) keep(i int, key []byte) []byte {
	if key == nil {
		return nil
	}
	if s.buffers[i] == nil {
		s.buffers[i] = make([]byte, 0, 64)
	}
	s.buffers[i] = append(s.buffers[i][:0], key...)
	return s.buffers[i]
}

func (s *scanner) recycle() {
	for _, c := range s.fast {
		c.Reset(nil, 0)
	}
	for _, c := range s.trees {
		c.Reset(nil)
	}
	s.db, s.view, s.keyRange = nil, view{}, nil
	if cap(s.data)+cap(s.value) <= mostKeptBytes {
		scanners.Put(s)
	}
}

// seek starts over in the part of span that is within bounds. Span is open at its far end.
func (s *scanner) seek(span keys.Span, reverse bool) {
	ranges := s.view.ranges
	if reverse {
		s.rest = s.bounds.Intersect(keys.Span{End: s.keep(2, span.End)})
		if s.rangeIndex = len(ranges.All) - 1; s.rest.End != nil {
			s.rangeIndex = ranges.Find(s.rest.End)
		}
	} else {
		s.rest = s.bounds.Intersect(keys.Span{Start: s.keep(2, span.Start)})
		s.rangeIndex = ranges.Find(s.rest.Start)
	}
	s.reverse, s.done, s.keyRange = reverse, s.rest.Empty(), nil
	s.items, s.next, s.ahead, s.err = s.items[:0], 0, 1, nil
}

// fill replaces the items with the next ones. There are none at the end.
func (s *scanner) fill() error {
	s.data, s.items, s.next = s.data[:0], s.items[:0], 0
	for s.err == nil && !s.done && len(s.items) == 0 {
		s.err = s.gather()
	}
	s.ahead = min(4*s.ahead, mostAhead)
	switch {
	case s.db.closed.Load():
		return ErrClosed
	case len(s.items) == 0:
		return s.err
	}
	return nil
}

func (s *scanner) gather() (err error) {
	ticket, err := s.db.resume()
	if err != nil {
		return err
	}
	defer ticket.Leave()
	defer fault.Catch(fault.Arm(), &err)
	if s.keyRange == nil {
		if err := s.enterRange(ticket.Sampled(heatSample)); err != nil {
			return err
		}
	}
	dead := 0
	for len(s.items) < s.ahead && len(s.data) < mostAheadBytes && dead < longestStay && (dead < crawlWorthNoting || len(s.items) == 0) {
		run, err := s.merger.Next()
		if err != nil {
			return err
		} else if len(run) == 0 {
			defer s.leaveRange()
			break
		}
		dead += s.copyLive(run)
	}
	s.noteCrawl(dead)
	return nil
}

// copyLive adds the live records of run to the items, and returns the number of the others.
func (s *scanner) copyLive(run []record.Record) (dead int) {
	data, items := s.data, s.items
	for i := range run {
		r := &run[i]
		if r.Kind != 0 && (r.Kind == record.Tombstone || r.Kind.Expired(r.Value, s.view.now)) {
			dead++
			continue
		}
		start := uint32(len(data))
		data = record.Append(data, r.Key, r.Value)
		items = append(items, item{start, start + uint32(len(r.Key)), uint32(len(data)), r.Kind})
	}
	s.data, s.items = data, items
	return dead
}

func (s *scanner) enterRange(sampled bool) error {
	s.keyRange, s.sources = s.view.ranges.All[s.rangeIndex], s.sources[:0]
	if sampled {
		const readsPerSeek = 4 // no filter spares a seek any tree
		s.keyRange.Heat.Reads.Add(readsPerSeek * heatSample)
	}
	span := s.rest.Intersect(s.keyRange.Span)
	if !span.Empty() {
		for x := range s.view.indexes {
			s.addIndex(x)
		}
		for i, t := range s.keyRange.Trees {
			if i == len(s.trees) {
				s.trees = append(s.trees, new(lst.Cursor))
			}
			s.trees[i].Reset(t)
			s.sources = append(s.sources, s.trees[i])
		}
	}
	return s.merger.Seek(s.sources, span, s.reverse, 0)
}

func (s *scanner) addIndex(x *faststore.Index) {
	if x.Empty() {
		return
	}
	i := len(s.sources)
	if i == len(s.fast) {
		s.fast = append(s.fast, new(faststore.Cursor))
	}
	s.fast[i].Reset(x, s.view.lsn)
	s.sources = append(s.sources, s.fast[i])
}

func (s *scanner) leaveRange() {
	if r := s.keyRange; s.reverse {
		s.done = bytes.Compare(r.Start, s.rest.Start) <= 0
		s.rangeIndex--
	} else {
		s.done = r.End == nil || !keys.Below(r.End, s.rest.End)
		s.rangeIndex++
	}
	s.keyRange = nil
}

// noteCrawl tells the background of dead records that were stepped over, so that it removes
// them before many more seeks have to.
func (s *scanner) noteCrawl(dead int) {
	dead, s.merger.Skipped = dead+s.merger.Skipped, 0
	for _, c := range s.fast {
		dead, c.Skipped = dead+c.Skipped, 0
	}
	if dead >= crawlWorthNoting {
		s.db.noteCrawl(s.keyRange, int64(dead))
	}
}

// largeValue reads a value that lies in the logs.
func (s *scanner) largeValue(extents record.Extents) (_ []byte, err error) {
	ticket, err := s.db.resume()
	if err != nil {
		return nil, err
	}
	defer ticket.Leave()
	defer fault.Catch(fault.Arm(), &err)
	s.value, err = threadlog.AppendValue(s.value[:0], s.db.pool, extents)
	return s.value, err
}
