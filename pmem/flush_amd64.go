package pmem

// The instructions that write a cache line back, as flushLines numbers them.
const (
	clwb = iota
	clflushopt
	clflush
)

var lineFlush, flushInstruction = chooseFlush()

func chooseFlush() (int, string) {
	if maxLeaf, _ := cpuid(0); maxLeaf >= 7 {
		switch _, features := cpuid(7); {
		case features&(1<<24) != 0:
			return clwb, "clwb"
		case features&(1<<23) != 0:
			return clflushopt, "clflushopt"
		}
	}
	return clflush, "clflush" // every amd64 processor has it
}

func flushAndFence(b []byte) { flushLines(b, lineFlush) }

func cpuid(leaf uint32) (eax, ebx uint32)

// A fence covers only its own core, and a goroutine can move between two calls. So each of
// these ends with its own.

//go:noescape
func flushLines(b []byte, instruction int)

//go:noescape
func streamAndFence(dst, src []byte)
