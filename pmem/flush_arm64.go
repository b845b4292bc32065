package pmem

import "golang.org/x/sys/cpu"

// Without DC CVAP a line may stop short of the medium, so such a processor has no MediaPM.
var flushInstruction = chooseFlush()

const quickWriteBack = false // streaming is the same thing here

func chooseFlush() string {
	if cpu.ARM64.HasDCPOP {
		return "dc cvap"
	}
	return ""
}

func startFlush([]byte) {}

func flushAndFence(b []byte) {
	if flushInstruction == "" {
		b = nil
	}
	flushLines(b)
}

func streamAndFence(dst, src []byte) {
	copy(dst, src)
	flushAndFence(dst)
}

//go:noescape
func flushLines(b []byte)
