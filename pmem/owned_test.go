package pmem

// Owned reports whether the n bytes at addr are allocated, as a whole chunk or as slots.
func (p *Pool) Owned(addr Addr, n int, whole bool) bool {
	a := &p.alloc
	a.mu.Lock()
	defer a.mu.Unlock()
	i := int(addr / ChunkSize)
	return i < len(a.chunks) && a.chunks[i].whole == whole && slotsOf(addr, n).without(a.chunks[i].used).empty()
}
