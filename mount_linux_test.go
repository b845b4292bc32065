package fluidkv

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
)

const mountVariable = "FLUIDKV_TEST_MOUNT_POINT"

// onSmallDisk runs test in a child process, on a file system that only the child sees. That
// needs no privilege, where the kernel allows user namespaces.
func onSmallDisk(t *testing.T, test func(dir string)) {
	if dir := os.Getenv(mountVariable); dir != "" {
		if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprint("size=", smallDisk)); err != nil {
			t.Skipf("cannot mount: %v", err)
		}
		test(dir)
		return
	}
	cmd := exec.Command(os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), mountVariable+"="+t.TempDir())
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	out, err := cmd.CombinedOutput()
	switch _, ran := errors.AsType[*exec.ExitError](err); {
	case ran:
		t.Fatalf("%v\n%s", err, out)
	case err != nil || bytes.Contains(out, []byte("--- SKIP")):
		t.Skipf("no file system of its own, so only the simulated one is tested: %v\n%s", err, out)
	}
	t.Logf("%s", out)
}

func TestFullFileSystemCanBeEmptiedAndRefilled(t *testing.T) {
	skipBulk(t)
	onSmallDisk(t, func(dir string) { fillSmallDisk(t, filepath.Join(dir, "store"), Options{}, hooks{}, true) })
}

func TestFileSystemThatOthersFill(t *testing.T) {
	skipBulk(t)
	onSmallDisk(t, func(dir string) {
		for _, media := range []Media{MediaFile, MediaEmulatedPM} {
			store, ballast := filepath.Join(dir, "store"), filepath.Join(dir, "ballast")
			db, f := openTest(t, store, Options{Media: media}, hooks{}), &filler{size: 1000}
			f.fill(t, db, 5000)
			if err := os.WriteFile(ballast, make([]byte, smallDisk), 0o600); !errors.Is(err, syscall.ENOSPC) {
				t.Fatalf("filling the file system: %v", err)
			}
			f.fill(t, db, math.MaxInt)
			f.verify(t, db)
			must(t, db.Close())
			db = openTest(t, store, Options{Media: media}, hooks{})
			f.verify(t, db)
			f.fill(t, db, math.MaxInt)
			must(t, errors.Join(db.Delete([]byte("any")), db.Check(context.Background()), os.Remove(ballast)))
			if n := f.fill(t, db, 10_000); n < 10_000 {
				t.Errorf("%v: with room again, the store took %d values", media, n)
			}
			f.verify(t, db)
			must(t, errors.Join(db.Close(), os.RemoveAll(store)))
		}
	})
}

func TestReadOnlyMount(t *testing.T) {
	onSmallDisk(t, func(dir string) {
		want := crashedStore(t, dir, Options{Media: MediaFile})
		must(t, syscall.Mount("", dir, "", syscall.MS_REMOUNT|syscall.MS_RDONLY, ""))
		if _, err := Open(dir, nil); !errors.Is(err, syscall.EROFS) {
			t.Errorf("Open for writing = %v; want it to name the read-only file system", err)
		}
		wantReadOnly(t, dir, Options{}, want)
	})
}
