// Package fluidraft replicates a FluidKV store with github.com/hashicorp/raft.
//
// A [Node] is one member of a cluster. Its leader takes writes and linearizable reads; the
// others answer with a [NotLeaderError] that names it. [LogStore] serves programs that bring a
// state machine of their own.
//
// Replication adds availability, not capacity: every node holds all the data. The default
// transport is plain TCP with no authentication, so it needs a trusted network, or your own
// TLS layer in [Config.Stream]. docs/replication.md is the manual.
package fluidraft
