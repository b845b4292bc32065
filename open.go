package fluidkv

import (
	"errors"
	"fmt"

	"github.com/fluidkv/fluidkv/manifest"
	"github.com/fluidkv/fluidkv/pmem"
	"github.com/fluidkv/fluidkv/stablestore"
)

// Open opens the store in dir. Unless opts forbid it, it creates the store, and dir, if there
// is none. Nil opts are the zero [Options].
//
// A folder that holds other files and no store is refused with an error that wraps
// [io/fs.ErrExist]. A store that is open elsewhere gives [ErrLocked] at once.
func Open(dir string, opts *Options) (*DB, error) { return open(dir, opts, hooks{}) }

func open(dir string, opts *Options, h hooks) (db *DB, err error) {
	err = inFolder("open", dir, opts, h, func(folder *pmem.Folder, cfg config, exists bool) error {
		if !exists && !cfg.ReadOnly && !cfg.MustExist {
			if err := create(folder, dir, cfg, nil); err != nil {
				return err
			}
		}
		pool, err := folder.Open()
		if err != nil {
			return err
		}
		db, err = recoverStore(folder, pool, dir, cfg, true)
		return err
	})
	return db, err
}

// inFolder checks the options, locks dir and calls f. If anything fails it leaves the folder
// as it was; otherwise the lock is f's.
func inFolder(op, dir string, opts *Options, h hooks, f func(folder *pmem.Folder, cfg config, exists bool) error) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("%s %s: %w", op, dir, err)
		}
	}()
	cfg, err := newConfig(opts, h)
	if err != nil {
		return err
	}
	folder, err := pmem.Lock(dir, cfg.pool(), !cfg.ReadOnly && !cfg.MustExist)
	if err != nil {
		return err
	}
	exists, err := folder.HasStore()
	if err == nil {
		err = f(folder, cfg, exists)
	}
	if err != nil {
		return errors.Join(err, folder.Abandon())
	}
	return nil
}

// create makes a store as a draft, lets fill write to it if there is one, and publishes it.
func create(folder *pmem.Folder, dir string, cfg config, fill func(*DB) error) error {
	pool, err := folder.Draft()
	if err != nil {
		return err
	}
	m, edit := manifest.New(pool), new(manifest.Edit)
	if err = stablestore.Create(pool, m, edit); err == nil {
		err = m.Commit(edit)
	}
	if err = errors.Join(err, pool.Close()); err != nil {
		return err
	}
	if fill != nil {
		if pool, err = folder.OpenDraft(); err != nil {
			return err
		}
		db, err := recoverStore(folder, pool, dir, cfg, false)
		if err != nil {
			return err
		}
		if err := errors.Join(fill(db), db.stop()); err != nil {
			return err
		}
	}
	return folder.Publish()
}
