//go:build pibench

package main

// #cgo CXXFLAGS: -std=c++17
// #include <stdbool.h>
// #include <stddef.h>
// #include <stdint.h>
import "C"

import (
	"fmt"
	"os"
	"runtime/cgo"
	"sync"
	"unsafe"
)

// firstError is the only one printed: tree_api has no errors, only operations that fail.
var firstError sync.Once

func checked[T bool | int](result T, err error) T {
	if err != nil {
		firstError.Do(func() { fmt.Fprintln(os.Stderr, "fluidkv:", err) })
	}
	return result
}

func treeOf(handle C.uintptr_t) *tree { return cgo.Handle(handle).Value().(*tree) }

func view(data *C.char, size C.size_t) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(data)), size)
}

//export fluidkvOpen
func fluidkvOpen(keySize, valueSize C.size_t, poolPath *C.char, poolSize C.size_t) C.uintptr_t {
	t, err := openTree(treeOptions{int(keySize), int(valueSize), C.GoString(poolPath), int64(poolSize), os.Getenv("FLUIDKV_FLAGS")})
	if err != nil {
		fmt.Fprintln(os.Stderr, "fluidkv:", err)
		return 0
	}
	fmt.Fprintln(os.Stderr, "fluidkv:", t.Settings())
	return C.uintptr_t(cgo.NewHandle(t))
}

//export fluidkvClose
func fluidkvClose(handle C.uintptr_t) {
	if err := treeOf(handle).close(); err != nil {
		fmt.Fprintln(os.Stderr, "fluidkv:", err)
	}
	cgo.Handle(handle).Delete()
}

//export fluidkvFind
func fluidkvFind(handle C.uintptr_t, key *C.char, keySize C.size_t, out *C.char) C.bool {
	t := treeOf(handle)
	return C.bool(checked(t.find(view(key, keySize), view(out, C.size_t(t.valueSize)))))
}

//export fluidkvInsert
func fluidkvInsert(handle C.uintptr_t, key *C.char, keySize C.size_t, value *C.char, valueSize C.size_t) C.bool {
	return C.bool(checked(treeOf(handle).insert(view(key, keySize), view(value, valueSize))))
}

//export fluidkvUpdate
func fluidkvUpdate(handle C.uintptr_t, key *C.char, keySize C.size_t, value *C.char, valueSize C.size_t) C.bool {
	return C.bool(checked(treeOf(handle).update(view(key, keySize), view(value, valueSize))))
}

//export fluidkvRemove
func fluidkvRemove(handle C.uintptr_t, key *C.char, keySize C.size_t) C.bool {
	return C.bool(checked(treeOf(handle).remove(view(key, keySize))))
}

//export fluidkvScan
func fluidkvScan(handle C.uintptr_t, key *C.char, keySize C.size_t, out *C.char, outSize C.size_t) C.int {
	return C.int(checked(treeOf(handle).scan(view(key, keySize), view(out, outSize))))
}
