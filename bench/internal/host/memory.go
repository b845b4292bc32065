package host

import (
	"bytes"
	"os"
	"runtime"
)

// MemoryGauge reads the process's anonymous memory. It allocates nothing, so that sampling
// does not add to what it measures. It is for one goroutine at a time.
type MemoryGauge struct {
	status *os.File // nil where there is no /proc
	buf    [4096]byte
}

// NewMemoryGauge returns a gauge, which must be closed.
func NewMemoryGauge() *MemoryGauge {
	status, _ := os.Open("/proc/self/status")
	return &MemoryGauge{status: status}
}

// Read returns RssAnon in bytes or, without /proc, what the Go runtime holds.
func (g *MemoryGauge) Read() int64 {
	n, _ := g.status.ReadAt(g.buf[:], 0)
	_, rest, ok := bytes.Cut(g.buf[:n], []byte("RssAnon:"))
	if !ok {
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return int64(stats.Sys - stats.HeapReleased)
	}
	var kib int64
	for _, c := range bytes.TrimLeft(rest, " \t") {
		if c < '0' || c > '9' {
			break
		}
		kib = kib*10 + int64(c-'0')
	}
	return kib << 10
}

// Close releases the gauge.
func (g *MemoryGauge) Close() { _ = g.status.Close() }
