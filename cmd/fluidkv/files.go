package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"sync/atomic"
)

const (
	standardStream = "-"
	bufferBytes    = 64 << 10
)

// isStdout also knows names such as /dev/stdout, which may lead to a file that must not be replaced.
func isStdout(name string) bool {
	if name == standardStream {
		return true
	}
	named, err := os.Stat(name)
	stdout, stdoutErr := os.Stdout.Stat()
	return err == nil && stdoutErr == nil && os.SameFile(named, stdout) && !isNull(named)
}

type countingWriter struct {
	io.Writer
	count *atomic.Int64
}

func (c countingWriter) Write(p []byte) (int, error) {
	n, err := c.Writer.Write(p)
	c.count.Add(int64(n))
	return n, err
}

// readFrom calls use with the named file or standard input. Reads go through a pipe, so that
// Ctrl-C also ends one that is waiting for input.
func (t *tool) readFrom(ctx context.Context, name string, p *progress, use func(io.Reader) error) error {
	r, w := io.Pipe()
	defer r.Close()
	defer context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })()
	go func() {
		err := t.copyInput(countingWriter{w, &p.bytes}, name, p)
		if ctx.Err() != nil { // the same Ctrl-C may have stopped the producer in mid-line
			err = ctx.Err()
		}
		w.CloseWithError(err)
	}()
	return use(r)
}

func (t *tool) copyInput(dst io.Writer, name string, p *progress) error {
	src := t.stdin
	if name != standardStream {
		f, err := os.Open(name)
		if err != nil {
			return err
		}
		defer f.Close()
		if info, err := f.Stat(); err == nil && info.IsDir() {
			return usagef("%s is a folder, not a file; the store's folder comes first", name)
		} else if err == nil {
			p.totalBytes.Store(info.Size())
		}
		src = f
	}
	_, err := io.Copy(dst, src)
	return err
}

// writeTo has fill write the named file or standard output. An ordinary file is replaced only
// once the new one is whole and synced.
func (t *tool) writeTo(name string, p *progress, fill func(io.Writer) error) error {
	write := func(w io.Writer) error {
		buffered := bufio.NewWriterSize(countingWriter{w, &p.bytes}, bufferBytes)
		err := fill(buffered)
		if flushErr := buffered.Flush(); err == nil {
			return flushErr
		}
		return err
	}
	if isStdout(name) {
		return write(t.stdout)
	}
	info, err := os.Stat(name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return replaceFile(name, 0o600, write)
	case err != nil:
		return err
	case info.IsDir():
		return usagef("%s is a folder, not a file", name)
	case info.Mode().IsRegular():
		return replaceFile(followLinks(name), info.Mode().Perm(), write)
	}
	f, err := os.OpenFile(name, os.O_WRONLY, 0) // a device or a named pipe
	if err != nil {
		return err
	}
	return errors.Join(write(f), f.Close())
}

func replaceFile(name string, mode fs.FileMode, write func(io.Writer) error) error {
	f, err := os.CreateTemp(filepath.Dir(name), "."+filepath.Base(name)+".partial-*")
	if err != nil {
		return fmt.Errorf("create %s: %w", name, errors.Unwrap(err))
	}
	defer os.Remove(f.Name())
	_ = f.Chmod(mode) // some file systems have no modes
	if err = write(f); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), name); err != nil || runtime.GOOS == "windows" {
		return err // Windows cannot sync a folder
	}
	dir, err := os.Open(filepath.Dir(name))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func followLinks(name string) string {
	if target, err := filepath.EvalSymlinks(name); err == nil {
		return target
	}
	return name
}

// checkOutside refuses an output in the store's own folder, where it could replace its files.
func checkOutside(dir, name string) error {
	if !isStdout(name) && (sameFile(dir, name) || sameFile(dir, filepath.Dir(followLinks(filepath.Clean(name))))) {
		return usagef("%s is inside the store's folder, or is that folder; write it elsewhere", name)
	}
	return nil
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

// summaryStream keeps a summary out of data that goes to standard output.
func (t *tool) summaryStream(name string) io.Writer {
	if isStdout(name) {
		return t.stderr
	}
	return t.stdout
}
