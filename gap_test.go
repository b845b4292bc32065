package fluidkv

import (
	"bytes"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/fluidkv/fluidkv/faststore"
)

// head returns the first key, or nil.
func head(in reader) (key []byte, err error) {
	it, err := in.NewIterator(nil)
	if err != nil {
		return nil, err
	}
	it.First()
	key = bytes.Clone(it.Key())
	return key, it.Close()
}

// wantHead seeks often enough for the store to learn of the dead keys before the head.
func (r *runner) wantHead(in reader, want int) {
	r.t.Helper()
	for range 3 {
		if key, err := head(in); err != nil || !bytes.Equal(key, ascendingKey(want)) {
			r.t.Fatalf("the first key is %x, %v; want %d", key, err, want)
		}
	}
}

func (r *runner) wantGapUpTo(end int) {
	r.t.Helper()
	if got := r.fast.SkipGap(nil, faststore.Moment{LSN: r.logs.LastLSN(), Now: r.cfg.now()}); !bytes.Equal(got, ascendingKey(end)) {
		r.t.Fatalf("a seek jumps to %x, and not to %d", got, end)
	}
}

func TestSeeksJumpOnlyKeysThatAreDeadToThem(t *testing.T) {
	key := ascendingKey(50)
	for name, revive := range map[string]func(*runner) error{
		"Put":    func(r *runner) error { return r.Put(key, nil) },
		"PutTTL": func(r *runner) error { return r.PutTTL(key, nil, time.Hour) },
		"Apply":  func(r *runner) error { var b Batch; b.Delete(nil); b.Put(key, nil); return r.Apply(&b) },
		"swap":   func(r *runner) error { _, err := r.CompareAndSwap(key, nil, key); return err },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRunner(t, Options{}, hooks{manual: true})
			r.load(0, 200, ascendingKey, 8)
			full := r.snapshot()
			defer full.Close()
			for i := range 100 {
				must(t, r.Delete(ascendingKey(i)))
			}
			r.wantHead(r, 100)
			r.wantGapUpTo(100)
			r.wantHead(full, 0)

			emptied := r.snapshot()
			defer emptied.Close()
			must(t, revive(r))
			r.wantHead(emptied, 100) // what it finds must not mislead the present
			r.wantHead(r, 50)
		})
	}
}

func TestSeeksJumpOnlyKeysThatHaveExpiredForThem(t *testing.T) {
	r := newRunner(t, Options{}, hooks{manual: true})
	for i := range 100 {
		must(t, r.PutTTL(ascendingKey(i), nil, time.Minute))
	}
	r.load(100, 101, ascendingKey, 8)
	early := r.snapshot()
	defer early.Close()
	r.pass(time.Hour)
	r.wantHead(r, 100)
	r.wantGapUpTo(100)
	r.wantHead(early, 0)
}

func TestSeeksFindAKeyPutAmongDeadOnes(t *testing.T) {
	inEachMode(t, func(t *testing.T, opts Options) {
		const dead = 20
		r := newRunner(t, opts, hooks{tracer: slowMedium})
		r.load(0, dead+1, ascendingKey, 8)
		for i := range dead {
			must(t, r.Delete(ascendingKey(i)))
		}
		seek := func() error { _, err := head(r); return err }
		together(t, 1, sized(4000), func(_, round int) error {
			key := ascendingKey(dead - 1 - round%4)
			err := r.Put(key, nil)
			first, seekErr := head(r)
			if err = errors.Join(err, seekErr, r.Delete(key)); err == nil && !bytes.Equal(first, key) {
				err = fmt.Errorf("after a put of %x the first key is %x", key, first)
			}
			for range round % 3 {
				err = errors.Join(err, seek())
			}
			return err
		}, seek, seek)
	})
}
