//go:build !amd64

package cpu

// CountBelow returns how many heads are less than head.
func CountBelow(heads *Heads, head uint64) int { return countBelowPortable(heads, head) }

// MaskBelow returns a bit for each mark that is less than mark.
func MaskBelow(marks *Marks, mark uint32) uint32 { return maskBelowPortable(marks, mark) }
