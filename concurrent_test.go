package fluidkv

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/fluidkv/fluidkv/internal/trial"
	"github.com/fluidkv/fluidkv/pmem"
)

// together runs each worker for a number of rounds, and the watchers over and over until the
// workers are done. The first error stops them all.
func together(t *testing.T, workers, rounds int, work func(worker, round int) error, watchers ...func() error) {
	t.Helper()
	var working, watching sync.WaitGroup
	var over atomic.Bool
	note := func(err error) {
		if err != nil && !over.Swap(true) {
			t.Error(err)
		}
	}
	for _, watch := range watchers {
		watching.Go(func() {
			for last := false; !last; runtime.Gosched() {
				last = over.Load()
				if err := watch(); err != nil {
					t.Error(err)
					over.Store(true)
					return
				}
			}
		})
	}
	for worker := range workers {
		working.Go(func() {
			for round := 0; round < rounds && !over.Load(); round++ {
				note(work(worker, round))
			}
		})
	}
	working.Wait()
	over.Store(true)
	watching.Wait()
	if t.Failed() {
		t.FailNow()
	}
}

// A bank's tellers each move money among their own accounts, which lie among the others'.
type bank struct {
	*runner
	tellers, accounts int
}

func (b bank) transfer(teller int, rng *rand.Rand) error {
	each := b.accounts / b.tellers
	from := rng.IntN(each)
	to, amount := (from+1+rng.IntN(each-1))%each, rng.Int64N(100)
	var batch Batch
	for account, change := range map[int]int64{from: -amount, to: amount} {
		key := ascendingKey(account*b.tellers + teller)
		value, err := b.Get(key)
		if err != nil {
			return err
		}
		binary.BigEndian.PutUint64(value, binary.BigEndian.Uint64(value)+uint64(change))
		batch.Put(key, value)
	}
	return b.Apply(&batch)
}

// audit adds up the balances by an iterator, and returns them.
func (b bank) audit(in reader, backward bool) (balances []byte, err error) {
	it, err := in.NewIterator(nil)
	if err != nil {
		return nil, err
	}
	var total int64
	move := it.Next
	if backward {
		move = it.Prev
	}
	for move() {
		total, balances = total+int64(binary.BigEndian.Uint64(it.Value())), append(balances, it.Value()[:8]...)
	}
	if err = it.Close(); err == nil && (total != 0 || len(balances) != 8*b.accounts) {
		err = fmt.Errorf("%d accounts of %d add up to %d, and not to zero", len(balances)/8, b.accounts, total)
	}
	return balances, err
}

// auditSnapshot checks that a snapshot's gets agree with its iterator, later on.
func (b bank) auditSnapshot() error {
	s, err := b.NewSnapshot()
	if err != nil {
		return err
	}
	defer s.Close()
	balances, err := b.audit(s, false)
	for i := 0; i < b.accounts && err == nil; i++ {
		var value []byte
		if value, err = s.Get(ascendingKey(i)); err == nil && !bytes.HasPrefix(value, balances[8*i:][:8]) {
			err = fmt.Errorf("account %d changed within a snapshot", i)
		}
		if i%32 == 0 {
			runtime.Gosched()
		}
	}
	return err
}

func TestBankBalances(t *testing.T) {
	inEachMode(t, func(t *testing.T, opts Options) {
		h := tiny(false)
		h.tracer = slowMedium
		b, seed := bank{newRunner(t, opts, h), 4, 200}, trial.Rand(t).Uint64()
		for i := range b.accounts {
			must(t, b.Put(ascendingKey(i), make([]byte, 8+i%3*100))) // a third stay in the log
		}
		together(t, b.tellers, sized(800),
			func(teller, round int) error {
				return b.transfer(teller, rand.New(rand.NewPCG(seed, uint64(round*b.tellers+teller))))
			},
			func() error { _, err := b.audit(b, false); return err },
			func() error { _, err := b.audit(b, true); return err },
			b.auditSnapshot)
		if s := b.Stats(); s.Flushes == 0 {
			t.Errorf("nothing was flushed meanwhile: %+v", s)
		}
		b.reopen()
		must(t, b.auditSnapshot())
	})
}

func TestGetSeesNoStepWithinABatch(t *testing.T) {
	key, end, passing, final := []byte("k"), []byte("l"), []byte("passing"), []byte("final")
	for name, c := range map[string]struct {
		build func(*Batch)
		want  []byte
	}{
		"put, put":          {func(b *Batch) { b.Put(key, passing); b.Put(key, final) }, final},
		"put, delete":       {func(b *Batch) { b.Put(key, passing); b.Delete(key) }, nil},
		"put, delete range": {func(b *Batch) { b.Put(key, passing); b.DeleteRange(key, end) }, nil},
		"delete range, put": {func(b *Batch) { b.DeleteRange(key, end); b.Put(key, final) }, final},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRunner(t, Options{}, hooks{})
			var b Batch
			c.build(&b)
			must(t, r.Apply(&b))
			together(t, 1, sized(40_000), func(_, _ int) error { return r.Apply(&b) }, func() (err error) {
				got := make([]byte, 0, 8)
				for range 1000 {
					if got, err = r.GetAppend(got[:0], key); !bytes.Equal(got, c.want) {
						return fmt.Errorf("Get gave %q, %w; the batch leaves %q", got, err, c.want)
					}
				}
				return nil
			})
		})
	}
}

func TestReadersStayStillAndBlockNobody(t *testing.T) {
	inEachMode(t, func(t *testing.T, opts Options) {
		const records = 2000
		r := newRunner(t, opts, tiny(false))
		r.load(0, records, ascendingKey, 200)
		s := r.snapshot()
		it, err := r.NewIterator(nil)
		must(t, err)
		// Between the readers' steps, everything that they see is replaced, and its space reused.
		for i := range records {
			if i%(records/4) == 1 {
				must(t, r.DeleteRange(nil, nil))
				r.load(i, i+records, ascendingKey, 304)
				r.compact()
			}
			if !it.Next() || !bytes.Equal(it.Key(), ascendingKey(i)) || !bytes.Equal(it.Value(), valueFor(i, 200)) {
				t.Fatalf("step %d gave the key %x, %d bytes, %v", i, it.Key(), len(it.Value()), it.Err())
			}
		}
		if it.Next() {
			t.Fatalf("the iterator sees the later key %x", it.Key())
		}
		r.wantLoaded(s, 0, records, 1, ascendingKey, 200)
		must(t, r.Close())
		wantRefusal(t, errors.Join(it.Close(), s.Close()), ErrClosed)
	})
}

func TestIteratorOutlivesItsSnapshot(t *testing.T) {
	r := newRunner(t, Options{}, tiny(true))
	r.load(0, 1000, ascendingKey, 200)
	s := r.snapshot()
	it, err := s.NewIterator(nil)
	must(t, errors.Join(err, s.Close(), r.DeleteRange(nil, nil)))
	r.compact()
	r.load(0, 1000, scatteredKey, 200)
	_, err = s.Get(nil)
	wantRefusal(t, err, ErrClosed, "snapshot")
	seen := 0
	for _, value := range it.All() {
		if bytes.Equal(value, valueFor(seen, 200)) {
			seen++
		}
	}
	if err := it.Close(); seen != 1000 || err != nil {
		t.Errorf("the iterator saw %d records of 1000, %v", seen, err)
	}
}

func TestGroupsForm(t *testing.T) {
	const writers, rounds = 32, 100
	for _, media := range []Media{MediaEmulatedPM, MediaFile} {
		for _, alone := range []bool{false, true} {
			t.Run(fmt.Sprintf("%v/NoHorizontalBatching=%v", media, alone), func(t *testing.T) {
				var persists atomic.Int64
				r := newRunner(t, Options{Media: media, Tuning: Tuning{NoHorizontalBatching: alone}},
					hooks{manual: true, tracer: watcher{use: pmem.UseLog, f: func() { persists.Add(1); runtime.Gosched() }}})
				together(t, writers, rounds, func(writer, round int) error {
					i := writer*rounds + round
					return r.Put(scatteredKey(i), valueFor(i, 8))
				})
				s := r.Stats()
				t.Logf("%d writes took %d persists", s.Writes, persists.Load())
				if s.Writes != writers*rounds || s.Fences != persists.Load() || alone != (s.Fences == s.Writes) {
					t.Errorf("Stats count %d writes and %d fences", s.Writes, s.Fences)
				}
				r.reopen()
				r.wantLoaded(r, 0, writers*rounds, 1, scatteredKey, 8)
			})
		}
	}
}

// Writes too large for a group, or for FastStore, take paths of their own among the others.
func TestWritersOfEverySizeAllFinish(t *testing.T) {
	inEachMode(t, func(t *testing.T, opts Options) {
		r := newRunner(t, opts, hooks{tracer: slowMedium})
		shapes := [][2]int{{1, 8}, {1, 8}, {1, 1000}, {1, 100 << 10}, {1, 300 << 10}, {100, 8}, {12_000, 104}, {20_000, 104}}
		const rounds = 3
		first := func(writer, round int) int { return (writer*rounds + round) << 16 }
		together(t, len(shapes), rounds, func(writer, round int) error {
			from, records, size := first(writer, round), shapes[writer][0], shapes[writer][1]
			if records == 1 {
				return r.Put(ascendingKey(from), valueFor(from, size))
			}
			var b Batch
			for i := from; i < from+records; i++ {
				b.Put(ascendingKey(i), valueFor(i, size))
			}
			return r.Apply(&b)
		}, r.Sync)
		for writer, shape := range shapes {
			for round := range rounds {
				r.wantLoaded(r, first(writer, round), first(writer, round)+shape[0], 97, ascendingKey, shape[1])
			}
		}
	})
}
