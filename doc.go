// Package fluidkv is an embedded, ordered key-value store that holds far more data than its
// memory budget, on persistent memory or an ordinary disk.
//
// Keys are any 0 to 65,535 bytes, in the order of [bytes.Compare]. Values are 0 to 256 MiB.
// The store copies what it is given, and what it returns is the caller's own, except for an
// [Iterator]'s key and value.
//
// # Stages
//
// A write goes to a log and into FastStore, a B+-tree in DRAM. A full FastStore is flushed
// into BufferStore, as one buffer-tree of 512-byte blocks for each key range. Those are merged
// into StableStore, one sorted run. A controller watches the mix of reads and writes, and
// decides how eagerly.
// None of this needs tuning.
//
// # Promises
//
//   - With the zero [Options], a write that has returned survives power loss, and no reader
//     sees it before it is durable.
//   - Point operations are linearizable. A [Batch] is all or nothing, to readers and across
//     crashes. A [Snapshot] or an [Iterator] sees one point in time, and blocks nobody.
//   - Damage gives [ErrCorrupt], never a wrong value or a silent gap. There is one exception:
//     after a crash, rot in the last group of writes in a log looks like a torn write.
//   - The store never panics, exits or prints.
//
// # Caveats
//
// A store has one writing handle or any number of read-only ones. There are no multi-key
// transactions beyond a batch. The store's file is mapped, so it counts toward the resident
// size of the process, though not toward the budget. Only 64-bit platforms are supported.
package fluidkv
