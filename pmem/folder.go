package pmem

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/fluidkv/fluidkv/internal/fault"
)

// The files of a store.
const (
	// PoolName holds everything.
	PoolName = "fluidkv.pool"
	// DraftName is a pool that is still being made. It is no store, and is overwritten.
	DraftName = "fluidkv.draft"
	// MarkerName is empty. It tells a store that lost its pool from a new folder.
	MarkerName = "fluidkv.store"

	lockName = "fluidkv.lock" // only where a folder cannot be locked itself
)

// A Folder is a store's locked directory.
type Folder struct {
	dir     string
	cfg     Config
	lock    io.Closer
	drafted bool
	created []string // the directories made for it, deepest first
}

// Lock locks dir, exclusively unless cfg.ReadOnly, and makes it first if create is set.
func Lock(dir string, cfg Config, create bool) (*Folder, error) {
	if dir == "" {
		return nil, errors.New("the folder's name is empty")
	}
	f := &Folder{dir: dir, cfg: cfg}
	info, err := os.Stat(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist) && create:
		err = f.makeDirs(filepath.Clean(dir))
	case errors.Is(err, fs.ErrNotExist):
		err = errNoStore
	case err == nil && !info.IsDir():
		err = errors.New("not a folder")
	}
	if err == nil {
		f.lock, err = lockDir(dir, cfg.ReadOnly)
	}
	if err != nil {
		if !errors.Is(err, fault.ErrLocked) {
			f.removeDirs()
		}
		return nil, err
	}
	return f, nil
}

var errNoStore = fmt.Errorf("no store there: %w", fs.ErrNotExist)

func (f *Folder) makeDirs(dir string) error {
	parent := filepath.Dir(dir)
	if _, err := os.Stat(parent); errors.Is(err, fs.ErrNotExist) && parent != dir {
		if err := f.makeDirs(parent); err != nil {
			return err
		}
	}
	if err := os.Mkdir(dir, 0o777); errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return spaceError(err)
	}
	f.created = append([]string{dir}, f.created...)
	return syncDir(parent)
}

func (f *Folder) removeDirs() {
	for _, dir := range f.created {
		_ = os.Remove(dir) // one that is not empty is somebody else's by now
	}
}

func (f *Folder) path(name string) string { return filepath.Join(f.dir, name) }

// HasStore reports whether the folder holds a store. One that holds other files and no
// store, or a store without its pool, is an error.
func (f *Folder) HasStore() (bool, error) {
	entries, err := os.ReadDir(f.dir)
	if err != nil {
		return false, err
	}
	var marked bool
	var foreign string
	for _, e := range entries {
		switch e.Name() {
		case PoolName:
			return true, nil
		case MarkerName:
			marked = true
		case DraftName, lockName, "lost+found", ".DS_Store":
		default:
			foreign = e.Name()
		}
	}
	switch {
	case marked:
		return false, fault.Corruptf("the file %s is missing", PoolName)
	case foreign != "":
		return false, fmt.Errorf("the folder holds other files (%q) and no store; choose an empty one: %w", foreign, fs.ErrExist)
	}
	return false, nil
}

// Open opens the store's pool, and writes nothing.
func (f *Folder) Open() (*Pool, error) { return f.open(PoolName, false) }

// OpenDamaged is Open for salvage, which can do without a header.
func (f *Folder) OpenDamaged() (*Pool, error) { return f.open(PoolName, true) }

// OpenDraft opens the draft again.
func (f *Folder) OpenDraft() (*Pool, error) { return f.open(DraftName, false) }

func (f *Folder) open(name string, lenient bool) (*Pool, error) {
	flag := os.O_RDWR
	if f.cfg.ReadOnly {
		flag = os.O_RDONLY
	}
	file, err := os.OpenFile(f.path(name), flag, 0)
	if errors.Is(err, fs.ErrNotExist) {
		err = errNoStore
	}
	if err != nil {
		return nil, lockError(err)
	}
	p, err := open(file, f.cfg)
	if err != nil {
		return nil, err
	}
	first, second := p.CheckHeader()
	if errors.Is(second, fault.ErrVersion) {
		first = second
	}
	if errors.Is(first, fault.ErrVersion) || first != nil && second != nil && !lenient {
		return nil, errors.Join(first, p.Close())
	}
	return p, nil
}

// Adopt readies an opened pool for writing. Its last owner may have died before its size,
// its name or its marker were durable.
func (f *Folder) Adopt(p *Pool) error {
	if p.media != EmulatedPM {
		if err := p.syncAll(UseSpace); err != nil {
			return err
		}
	}
	if _, err := os.Stat(f.path(MarkerName)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := f.mark(); !errors.Is(err, fault.ErrNoSpace) {
		return err
	}
	return nil // a store opens on a full disk, and a later opening marks it
}

// mark makes the pool's name durable, and only then the marker.
func (f *Folder) mark() error {
	if err := f.sync(); err != nil {
		return err
	}
	// Whoever made the folder may not have synced its own entry. Its parent need not be ours.
	_ = syncDir(filepath.Join(f.dir, ".."))
	marker, err := f.create(MarkerName)
	if err != nil {
		return err
	}
	return errors.Join(marker.Close(), f.sync())
}

// Draft starts a new pool, which becomes the store by Publish.
func (f *Folder) Draft() (*Pool, error) {
	f.drafted = true
	file, err := f.create(DraftName)
	if err != nil {
		return nil, err
	}
	p, err := open(file, f.cfg)
	if err != nil {
		return nil, err
	}
	if err := p.writeHeader(); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// Publish makes the draft, which is closed and durable, the store.
func (f *Folder) Publish() error {
	if t := f.cfg.Tracer; t != nil {
		t.Rename(DraftName, PoolName)
	}
	if err := os.Rename(f.path(DraftName), f.path(PoolName)); err != nil {
		return spaceError(err)
	}
	return f.mark()
}

func (f *Folder) create(name string) (*os.File, error) {
	if t := f.cfg.Tracer; t != nil {
		t.Create(name)
	}
	file, err := os.OpenFile(f.path(name), os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o666)
	return file, spaceError(err)
}

func (f *Folder) sync() error {
	if t := f.cfg.Tracer; t != nil {
		if err := t.SyncDir(); err != nil {
			return err
		}
	}
	return syncDir(f.dir)
}

// Abandon unlocks the folder after a failure, and removes the draft and the directories
// that were made for it.
func (f *Folder) Abandon() error {
	if f.drafted {
		_ = os.Remove(f.path(DraftName)) // it may have been published
	}
	err := f.Unlock()
	f.removeDirs()
	return err
}

// Unlock lets others open the store.
func (f *Folder) Unlock() error { return f.lock.Close() }
