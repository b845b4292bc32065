package pool

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/fluidkv/fluidkv"
)

// A kept pool is a folder with a marker, which says that a benchmark made it and with which
// records, and the store in a folder beside that.
const (
	markerName = "fluidkv-bench.txt"
	storeName  = "store"
)

// Replace returns an empty pool at path, which outlives the program. A store that an earlier
// benchmark left there is removed. A folder with anything else in it is refused. First, try
// gets a spare folder in path: if it fails, as on a bad option, the old store stays.
func Replace(path, records string, try func(dir string) error) (*Pool, error) {
	p, _, err := claim(path)
	if err != nil {
		return nil, err
	}
	if _, err := os.Stat(p.Dir); err == nil {
		spare, err := Temp(path)
		if err != nil {
			return nil, err
		}
		if err := errors.Join(try(spare.Dir), spare.Release()); err != nil {
			return nil, err
		}
		db, err := fluidkv.Open(p.Dir, &fluidkv.Options{MustExist: true})
		if errors.Is(err, fluidkv.ErrLocked) {
			return nil, err
		} else if err == nil {
			_ = db.Close() // it was opened only to learn that nobody else has it
		}
		if err := os.RemoveAll(p.Dir); err != nil {
			return nil, err
		}
	}
	return p, mark(path, records)
}

// Reuse is like [Replace], but keeps the store. It returns the records that the pool was made
// with, or "" if it is new.
func Reuse(path, records string) (p *Pool, had string, err error) {
	if p, had, err = claim(path); err == nil && had == "" {
		err = mark(path, records)
	}
	return p, had, err
}

func claim(path string) (p *Pool, had string, err error) {
	if err := os.MkdirAll(path, 0o755); err != nil {
		return nil, "", fmt.Errorf("a pool must be a folder: %w", err)
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		return nil, "", err
	}
	marker, err := os.ReadFile(filepath.Join(path, markerName))
	if errors.Is(err, fs.ErrNotExist) {
		// The root of a fresh mount holds lost+found.
		for _, entry := range entries {
			if entry.Name() != "lost+found" {
				return nil, "", fmt.Errorf("%s holds files that no benchmark made, such as %q: name a new or empty folder", path, entry.Name())
			}
		}
	} else if err != nil {
		return nil, "", err
	}
	return &Pool{Dir: filepath.Join(path, storeName)}, string(marker), nil
}

func mark(path, records string) error {
	return os.WriteFile(filepath.Join(path, markerName), []byte(records), 0o644)
}
