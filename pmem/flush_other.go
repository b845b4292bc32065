//go:build !amd64 && !arm64

package pmem

// These processors have no MediaPM, and MediaEmulatedPM is a plain copy.
var flushInstruction = ""

const quickWriteBack = false

func startFlush([]byte) {}

func flushAndFence([]byte) {}

func streamAndFence(dst, src []byte) { copy(dst, src) }
