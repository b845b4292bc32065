package lst

import (
	"bytes"
	"cmp"

	"github.com/fluidkv/fluidkv/internal/keys"
	"github.com/fluidkv/fluidkv/internal/merge"
	"github.com/fluidkv/fluidkv/internal/record"
)

type salvageSource struct {
	Cursor  // for its range deletions
	to      int
	damaged func(keys.Span, error)
}

// NewSalvageSource returns a source that reads t forwards and steps over damaged blocks.
// It calls damaged with the bounds of their tables.
func NewSalvageSource(t *Tree, damaged func(keys.Span, error)) merge.Source {
	return &salvageSource{Cursor: Cursor{tree: t}, damaged: damaged}
}

func (s *salvageSource) Seek(bounds keys.Span, _ bool) {
	s.bounds = bounds
	s.table, s.to, _ = s.tree.Overlap(bounds)
}

// Next returns copies of the sound records of the next table.
func (s *salvageSource) Next() (run []record.Record, _ error) {
	for t := s.tree; len(run) == 0 && s.table < s.to; s.table++ {
		var damage error
		for n := range int(t.tables[s.table].blocks) {
			damage = cmp.Or(damage, t.visitBlock(&t.tables[s.table], n, func(r *record.Record, _ bool) error {
				if s.bounds.Contains(r.Key) {
					run = append(run, record.Record{Key: bytes.Clone(r.Key), Value: bytes.Clone(r.Value), Kind: r.Kind})
				}
				return nil
			}))
		}
		if damage != nil {
			s.damaged(t.TableSpan(s.table, keys.Span{}), damage)
		}
	}
	return run, nil
}
