package fluidkv

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/fluidkv/fluidkv/pmem"
)

// The sample was written on linux/amd64. It stands for users' stores, so it stays as it is.
const formatSample = "testdata/format-1.pool.gz"

var writeFormatSample = flag.Bool("write-format-sample", false, "write "+formatSample+" anew")

// sampleBatch returns writes of every kind for one stage, and applies them to want.
func sampleBatch(stage int, want map[string][]byte) *Batch {
	b := new(Batch)
	put := func(key []byte, n int, expires bool) {
		value := bytes.Repeat([]byte{byte('a' + stage), byte(n)}, n)[:n]
		if want[string(key)] = value; expires {
			b.PutUntil(key, value, time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC))
		} else {
			b.Put(key, value)
		}
	}
	for i := range 60 {
		put(fmt.Appendf(nil, "dense/%02d", i+20*stage), 8, false)
		put(fmt.Appendf(nil, "slotted/%d", i*(stage+1)), 3*i, i%4 == 0)
	}
	put(nil, stage, false)
	put(bytes.Repeat([]byte{'k'}, 700+stage), 300_000, stage == 0)
	put(fmt.Appendf(nil, "z%d", 9-stage), 1, false)
	gone, start, end := fmt.Sprint("dense/1", stage), fmt.Sprint("slotted/", stage+1), fmt.Sprint("slotted/", stage+2)
	b.Delete([]byte(gone))
	b.DeleteRange([]byte(start), []byte(end))
	b.DeleteRange([]byte{'z', byte('9' - stage), 0}, nil)
	maps.DeleteFunc(want, func(key string, _ []byte) bool {
		return key == gone || key >= start && key < end || key > fmt.Sprint("z", 9-stage)
	})
	return b
}

// writeSample leaves one batch in StableStore, one in BufferStore and one in a log.
func writeSample(t *testing.T, batches []*Batch) {
	dir := t.TempDir()
	db := openTest(t, dir, Options{}, hooks{manual: true})
	must(t, errors.Join(db.Apply(batches[0]), db.Compact(context.Background())))
	must(t, errors.Join(db.Apply(batches[1]), db.drain()))
	must(t, errors.Join(db.Apply(batches[2]), db.Close()))
	pool, err := os.ReadFile(filepath.Join(dir, pmem.PoolName))
	must(t, err)
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, err = w.Write(pool)
	must(t, errors.Join(err, w.Close()))
	must(t, os.WriteFile(formatSample, packed.Bytes(), 0o666))
}

func TestAStoreOfFormatOneIsReadOnEveryPlatform(t *testing.T) {
	want := make(map[string][]byte)
	batches := []*Batch{sampleBatch(0, want), sampleBatch(1, want), sampleBatch(2, want)}
	if *writeFormatSample {
		writeSample(t, batches)
	}
	packed, err := os.ReadFile(formatSample)
	must(t, err)
	r, err := gzip.NewReader(bytes.NewReader(packed))
	must(t, err)
	pool, err := io.ReadAll(r)
	must(t, err)
	dir := fastDir(t)
	must(t, os.WriteFile(filepath.Join(dir, pmem.PoolName), pool, 0o666))

	for _, readOnly := range []bool{true, false} {
		db := openTest(t, dir, Options{ReadOnly: readOnly}, hooks{manual: true})
		if s := db.Stats(); readOnly && min(s.FastStore.Records, s.BufferStore.Records, s.StableStore.Records) == 0 {
			t.Fatalf("a stage of the sample is empty: %+v", s)
		}
		it, err := db.NewIterator(nil)
		must(t, err)
		got := make(map[string][]byte)
		for key, value := range it.All() {
			got[string(key)] = bytes.Clone(value)
		}
		must(t, errors.Join(it.Err(), it.Close(), db.Check(context.Background()), db.Close()))
		if !maps.EqualFunc(got, want, bytes.Equal) {
			t.Fatalf("the %d records differ from the %d that were written", len(got), len(want))
		}
		t.Logf("%d records", len(got))
	}
}
