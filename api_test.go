package fluidkv

import (
	"bytes"
	"errors"
	"log"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestEmptyStoreIsSmall(t *testing.T) {
	inEachMode(t, func(t *testing.T, opts Options) {
		opts.MemoryBudget = defaultBudget
		r := newRunner(t, opts, hooks{})
		r.wantKeys(r, nil)
		r.put("k", "v")
		r.inEachStage(func() {
			r.atMost("space", r.Stats().SpaceUsed, 1<<20)
			r.atMost("FastStore's memory", r.Stats().FastStore.Bytes, 64<<10)
		})
	})
}

func TestBoundsTellNilFromEmpty(t *testing.T) {
	r := newRunner(t, Options{}, hooks{manual: true})
	all, empty := []string{"", "\x00", "a", "ab", "a\xff", "b", "\xff", "\xff\xff"}, []byte{}
	for _, key := range all {
		r.put(key, "v")
	}
	r.inEachStage(func() {
		r.wantKeys(r, nil, all...)
		r.wantKeys(r, &IterOptions{}, all...)
		r.wantKeys(r, &IterOptions{Lower: empty, Prefix: empty}, all...)
		r.wantKeys(r, &IterOptions{Upper: empty})
		r.wantKeys(r, &IterOptions{Upper: empty, Prefix: []byte("\xff")})
		r.wantKeys(r, &IterOptions{Upper: []byte{0}}, "")
		r.wantKeys(r, &IterOptions{Lower: []byte("b"), Upper: []byte("a")})
		r.wantKeys(r, &IterOptions{Prefix: []byte("\xff")}, "\xff", "\xff\xff")
		r.wantKeys(r, &IterOptions{Prefix: []byte("a\xff")}, "a\xff")
		r.wantKeys(r, &IterOptions{Prefix: []byte("a"), Lower: []byte("aa"), Upper: []byte("a\xff")}, "ab")
	})

	var b Batch
	for _, span := range [][2][]byte{{nil, empty}, {empty, empty}, {[]byte("a"), []byte("a")}, {[]byte("b"), []byte("a")}} {
		must(t, r.DeleteRange(span[0], span[1]))
		b.DeleteRange(span[0], span[1])
	}
	must(t, errors.Join(r.Apply(&b), r.Apply(nil)))
	r.wantKeys(r, nil, all...)
	must(t, errors.Join(r.DeleteRange(nil, []byte("a")), r.DeleteRange([]byte("b"), nil)))
	r.inEachStage(func() { r.wantKeys(r, nil, "a", "ab", "a\xff") })
}

func TestSeeksClampToTheBounds(t *testing.T) {
	r := newRunner(t, Options{}, hooks{manual: true})
	for _, key := range []string{"a", "b", "c", "d", "e"} {
		r.put(key, key)
	}
	lower, upper := []byte("b"), []byte("e")
	it, err := r.NewIterator(&IterOptions{Lower: lower, Upper: upper})
	must(t, err)
	defer it.Close()
	lower[0], upper[0] = 'x', 'x' // the iterator has its own copies
	on := func(ok bool, want string) {
		t.Helper()
		if ok != (want != "") || string(it.Key()) != want || string(it.Value()) != want || it.Err() != nil {
			t.Fatalf("the move gave %v, %q=%q, %v; want %q", ok, it.Key(), it.Value(), it.Err(), want)
		}
	}
	on(it.SeekGE(nil), "b")
	on(it.Prev(), "")
	on(it.Prev(), "")
	on(it.Next(), "b")
	on(it.SeekLT([]byte("z")), "d")
	on(it.SeekLT(it.Key()), "c")
	on(it.Next(), "d")
	on(it.Next(), "")
	on(it.Next(), "")
	on(it.Prev(), "d")
	on(it.SeekGE([]byte("e")), "")
	on(it.SeekLT([]byte("b")), "")
	on(it.SeekLT(nil), "")
}

func TestEmptyValuesAreNotNil(t *testing.T) {
	r := newRunner(t, Options{}, hooks{manual: true})
	must(t, errors.Join(r.Put(nil, nil), r.PutTTL([]byte("k"), nil, time.Hour)))
	r.inEachStage(func() {
		s := r.snapshot()
		defer s.Close()
		for _, key := range []string{"", "k"} {
			r.want(r, key, "")
			r.want(s, key, "")
		}
		it, err := r.NewIterator(nil)
		must(t, err)
		if !it.First() || it.Key() == nil || it.Value() == nil || !it.Next() || it.Value() == nil {
			t.Fatalf("an iterator gave %#v=%#v", it.Key(), it.Value())
		}
		must(t, it.Close())
	})
}

func TestCompareAndSwapTellsAbsentFromEmpty(t *testing.T) {
	r := newRunner(t, Options{}, hooks{manual: true})
	empty, large := []byte{}, valueFor(1, 4096)
	for i, c := range []struct {
		old, next []byte
		want      bool
	}{
		{empty, large, false}, {nil, nil, true}, {nil, empty, true}, {nil, large, false},
		{empty, large, true}, {large[1:], nil, false}, {large, nil, true}, {large, empty, false},
	} {
		if got, err := r.CompareAndSwap([]byte("k"), c.old, c.next); got != c.want || err != nil {
			t.Fatalf("swap %d gave %v, %v", i, got, err)
		}
	}
	r.wantAbsent(r, "k")
}

func TestCallersKeepTheirSlices(t *testing.T) {
	for _, size := range []int{8, 1000} {
		r := newRunner(t, Options{}, hooks{manual: true})
		var b Batch
		key, value := ascendingKey(0), valueFor(0, size)
		must(t, r.Put(key, value))
		copy(key, ascendingKey(1))
		copy(value, valueFor(1, size))
		b.Put(key, value)
		clear(key)
		clear(value)
		must(t, r.Apply(&b))
		r.inEachStage(func() {
			got, err := r.Get(ascendingKey(1))
			must(t, err)
			clear(got)
			r.wantLoaded(r, 0, 2, 1, ascendingKey, size)
		})
		got, err := r.GetAppend([]byte("had "), ascendingKey(1))
		must(t, errors.Join(err, r.Close()))
		if want := "had " + string(valueFor(1, size)); string(got) != want {
			t.Errorf("after Close the value is %q", got)
		}
	}
}

func TestPutAndGetAppendAllocateNothing(t *testing.T) {
	inEachMode(t, func(t *testing.T, opts Options) {
		r := newRunner(t, opts, hooks{manual: true})
		none := func(what string, f func(db *DB) error, want error) {
			t.Helper()
			if n := testing.AllocsPerRun(200, func() {
				if err := f(r.DB); !errors.Is(err, want) {
					t.Fatalf("%s: %v", what, err)
				}
			}); n != 0 {
				t.Errorf("%s allocates %v times", what, n)
			}
		}
		var i byte
		// All arrays are on the stack, unless the store makes them escape.
		none("a small Put", func(db *DB) error { i++; key, value := [8]byte{1, i}, [8]byte{}; return db.Put(key[:], value[:]) }, nil)
		none("a large Put", func(db *DB) error { key, value := [8]byte{2}, [1000]byte{}; return db.Put(key[:], value[:]) }, nil)
		none("Delete", func(db *DB) error { key := [8]byte{3}; return db.Delete(key[:]) }, nil)
		get := func(first, second byte) func(*DB) error {
			return func(db *DB) error {
				key, dst := [8]byte{first, second}, [1000]byte{}
				_, err := db.GetAppend(dst[:0], key[:])
				return err
			}
		}
		r.inEachStage(func() {
			none("GetAppend of a small value", get(1, 7), nil)
			none("GetAppend of a large value", get(2, 0), nil)
			none("GetAppend of a deleted key", get(3, 0), ErrNotFound)
			none("GetAppend of an absent key", get(1, 255), ErrNotFound)
			none("Has", func(db *DB) error { key := [8]byte{2}; _, err := db.Has(key[:]); return err }, nil)
		})
	})
}

func TestLargestKeyAndValue(t *testing.T) {
	size := 20 << 20 // over the budget, and several chunks
	if soak {
		size = 256 << 20
	}
	r := newRunner(t, Options{}, hooks{})
	key, value := bytes.Repeat([]byte{0xff}, 65535), randomBytes(1, size)
	must(t, r.PutTTL(key, value, time.Hour))
	r.inEachStage(func() {
		if got, err := r.Get(key); err != nil || !bytes.Equal(got, value) {
			t.Fatalf("Get gave %d other bytes, %v", len(got), err)
		}
		r.atMost("memory over the budget", r.Stats().MemoryOverBudget, 0)
	})
}

func TestBatchLargerThanTheBudget(t *testing.T) {
	r := newRunner(t, Options{}, hooks{manual: true})
	const records = 80_000
	var b Batch
	for i := range records {
		b.Put(scatteredKey(i), valueFor(i, 96))
	}
	must(t, r.Apply(&b))
	if s := r.Stats(); s.Writes != 1 || b.Len() != records || s.MemoryOverBudget <= 0 || s.MemoryOverBudget != s.MemoryUsed-s.MemoryBudget {
		t.Errorf("after a batch of %d: %+v", b.Len(), s)
	}
	r.put("next", "write")
	must(t, r.drain())
	r.atMost("memory over the budget after the flush", r.Stats().MemoryOverBudget, 0)
	r.inEachStage(func() { r.wantLoaded(r, 0, records, 7, scatteredKey, 96) })
}

func TestLargestBatch(t *testing.T) {
	if !soak {
		t.Skip("it takes gigabytes; set FLUIDKV_SOAK")
	}
	const records, size = 1 << 10, 1<<20 - 8
	r := &runner{t: t, DB: openTest(t, t.TempDir(), Options{MemoryBudget: leastBudget}, hooks{})}
	var b Batch
	for i := range records {
		b.Put(ascendingKey(i), valueFor(i, size))
	}
	must(t, r.Apply(&b))
	b.Delete([]byte{1})
	wantRefusal(t, r.Apply(&b), ErrTooLarge, "1 GiB", "change 1025")
	r.inEachStage(func() { r.wantLoaded(r, 0, records, 11, ascendingKey, size) })
}

func TestLoggerHearsOfRecovery(t *testing.T) {
	r := newRunner(t, Options{}, hooks{manual: true})
	r.load(0, 123, ascendingKey, 8)
	r.reopen()
	if r.heard.count("replayed=123") != 1 || r.heard.count("store=") != r.heard.count("\n") || r.heard.count("level=INFO") != r.heard.count("\n") {
		t.Errorf("the log is:\n%s", r.heard.text.String())
	}
}

func TestNothingIsPrinted(t *testing.T) {
	out, err := os.Create(filepath.Join(t.TempDir(), "output"))
	must(t, err)
	stdout, stderr := os.Stdout, os.Stderr
	os.Stdout, os.Stderr = out, out
	log.SetOutput(out) // which slog's default logger writes through
	defer func() {
		os.Stdout, os.Stderr = stdout, stderr
		log.SetOutput(stderr)
	}()

	// The longest keys outgrow the budget, which a logger would be warned of.
	db := openTest(t, fastDir(t), Options{MemoryBudget: leastBudget}, hooks{})
	for i := range 50 {
		must(t, db.Put(randomBytes(uint64(i), 65535), nil))
	}
	must(t, errors.Join(db.Compact(t.Context()), db.Close(), out.Close()))
	printed, err := os.ReadFile(out.Name())
	must(t, err)
	if len(printed) > 0 || db.Stats().MemoryOverBudget == 0 {
		t.Errorf("%d bytes over the budget, the store printed %q", db.Stats().MemoryOverBudget, strings.TrimSpace(string(printed)))
	}
}
