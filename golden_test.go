package fluidkv

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// The files in testdata/format-* stand for what users have stored, and never change. Each
// NAME.pool.gz or NAME.backup.gz holds the records that NAME.txt lists.

// listed returns the line of a listing for one record.
func listed(key, value []byte, expires time.Time) string {
	line := fmt.Sprintf("%.24q %d %d %.8x", key, len(key), len(value), sha256.Sum256(slices.Concat(key, value)))
	if !expires.IsZero() {
		line += expires.UTC().Format(" " + time.RFC3339Nano)
	}
	return line + "\n"
}

// eachGolden calls f with the contents and the listing of each file of one kind.
func eachGolden(t *testing.T, suffix string, f func(t *testing.T, contents []byte, listing string)) {
	paths, err := filepath.Glob("testdata/format-*/*" + suffix)
	if err != nil || len(paths) == 0 {
		t.Fatalf("there is no %s file: %v", suffix, err)
	}
	for _, path := range paths {
		t.Run(path, func(t *testing.T) {
			packed, err := os.ReadFile(path)
			must(t, err)
			r, err := gzip.NewReader(bytes.NewReader(packed))
			must(t, err)
			contents, err := io.ReadAll(r)
			must(t, err)
			listing, err := os.ReadFile(strings.TrimSuffix(path, suffix) + ".txt")
			must(t, err)
			f(t, contents, string(listing))
		})
	}
}

// wantListing checks every record, by a scan and by a get.
func wantListing(t *testing.T, db *DB, listing string) {
	t.Helper()
	it, err := db.NewIterator(nil)
	must(t, err)
	for want := range strings.Lines(listing) {
		if !it.Next() {
			t.Fatalf("the store ends before %s%v", want, it.Err())
		}
		value, err := db.Get(it.Key())
		if got := listed(it.Key(), it.Value(), it.ExpiresAt()); got != want || !bytes.Equal(value, it.Value()) {
			t.Fatalf("a scan finds %sand a get %d bytes, %v; want %s", got, len(value), err, want)
		}
	}
	if it.Next() {
		t.Fatalf("the store goes on with %q", it.Key())
	}
	must(t, errors.Join(it.Close(), db.Check(t.Context())))
}

func TestStoresOfReleasedFormatsOpenWhole(t *testing.T) {
	eachGolden(t, ".pool.gz", func(t *testing.T, pool []byte, listing string) {
		dir := fastDir(t)
		must(t, os.WriteFile(poolPath(dir), pool, 0o666))
		db := openTest(t, dir, Options{ReadOnly: true}, hooks{manual: true})
		wantListing(t, db, listing)
		must(t, db.Close())

		db = openTest(t, dir, Options{}, hooks{manual: true})
		wantListing(t, db, listing)
		last := []byte("\xff\xff\xff written today")
		must(t, errors.Join(db.Put(last, last), db.Compact(t.Context()), db.Close()))
		wantListing(t, openTest(t, dir, Options{}, hooks{manual: true}), listing+listed(last, last, time.Time{}))
	})
}

func TestBackupsOfReleasedFormatsRestoreWhole(t *testing.T) {
	eachGolden(t, ".backup.gz", func(t *testing.T, backup []byte, listing string) {
		dir := fastDir(t)
		must(t, Restore(t.Context(), dir, bytes.NewReader(backup), nil))
		wantListing(t, openTest(t, dir, Options{}, hooks{manual: true}), listing)
	})
}
