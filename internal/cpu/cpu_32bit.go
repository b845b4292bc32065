//go:build 386 || arm || mips || mipsle

package cpu

// This does not compile, and the compiler quotes it.
var _ int = "FluidKV needs a 64-bit platform: it maps a store into memory whole"
