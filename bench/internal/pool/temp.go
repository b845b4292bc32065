// Package pool provides the folders that benchmarks put stores in. It removes only folders
// that it made.
package pool

import (
	"fmt"
	"os"

	"github.com/fluidkv/fluidkv/bench/internal/host"
)

// Pool is a place for one store.
type Pool struct {
	Dir       string // where the store goes
	temporary bool
}

// MemoryDir returns a roomy tmpfs, the nearest thing to PM on most machines, or else the
// temporary folder. Containers often have a /dev/shm of 64 MiB.
func MemoryDir() string {
	if free, ok := host.Tmpfs("/dev/shm"); ok && free >= 2<<30 {
		return "/dev/shm"
	}
	return os.TempDir()
}

// DiskDir returns a temporary folder that is likely to be on a disk.
func DiskDir() string {
	if _, inMemory := host.Tmpfs(os.TempDir()); inMemory {
		return "/var/tmp"
	}
	return os.TempDir()
}

// Temp makes a new pool inside parent, or inside [MemoryDir] if parent is empty.
func Temp(parent string) (*Pool, error) {
	if parent == "" {
		parent = MemoryDir()
	}
	dir, err := os.MkdirTemp(parent, "fluidkv-bench-")
	if err != nil {
		return nil, fmt.Errorf("make a temporary pool in %s: %w", parent, err)
	}
	return &Pool{Dir: dir, temporary: true}, nil
}

// Release removes the pool if it is temporary.
func (p *Pool) Release() error {
	if !p.temporary {
		return nil
	}
	return os.RemoveAll(p.Dir)
}
