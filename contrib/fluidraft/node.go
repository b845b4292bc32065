package fluidraft

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/fluidkv/fluidkv"
)

const (
	keptSnapshots    = 2
	cachedLogEntries = 64 // one message's worth, which spares replication most reads
)

// Config configures [Open]. It needs an ID, and either Addr or Stream.
type Config struct {
	// ID names the node in its cluster, for good.
	ID string

	// Addr is the host and port on which to listen, in plain TCP. The other nodes must be able
	// to dial that very address.
	Addr string

	// Stream carries Raft's traffic in place of Addr: the place for TLS, or for a listener
	// behind NAT. Open takes it over, and closes it even if it fails.
	Stream raft.StreamLayer

	// Bootstrap founds a new cluster with this node as its only member, unless the folder
	// already belongs to one. Set it on one node only; the others join through [Node.Add].
	Bootstrap bool

	// Store configures each of the node's two stores, the log and the state. Its Durability
	// is ignored, and it cannot be ReadOnly. Nil is fine.
	Store *fluidkv.Options

	// Raft tunes timeouts, snapshots and logging; start from [raft.DefaultConfig]. Nil is
	// fine. Without a Logger or LogOutput, the node is silent.
	Raft *raft.Config
}

// Node is one member of a cluster. It is safe for any number of goroutines.
type Node struct {
	self      Peer
	log       *LogStore
	state     *state
	transport *transport
	raft      *raft.Raft

	halted chan struct{} // closed once Raft has shut down
	closed atomic.Bool
}

// Open starts the node whose data is in dir, which it creates if need be.
func Open(dir string, cfg Config) (*Node, error) {
	n := &Node{halted: make(chan struct{})}
	if err := n.start(dir, cfg); err != nil {
		return nil, errors.Join(fmt.Errorf("open node %q in %s: %w", cfg.ID, dir, err), n.release())
	}
	context.AfterFunc(n.state.ctx, func() {
		_ = n.raft.Shutdown().Error() // always nil
		close(n.halted)
	})
	return n, nil
}

func raftConfig(cfg Config) *raft.Config {
	conf := raft.DefaultConfig()
	if cfg.Raft != nil {
		*conf = *cfg.Raft
	}
	conf.LocalID = raft.ServerID(cfg.ID)
	conf.ShutdownOnRemove = false // Close alone ends a node
	switch {
	case conf.Logger != nil:
	case conf.LogOutput != nil:
		conf.Logger = hclog.New(&hclog.LoggerOptions{Name: "raft", Level: hclog.LevelFromString(conf.LogLevel), Output: conf.LogOutput})
	default:
		conf.Logger = hclog.NewNullLogger()
	}
	return conf
}

func (n *Node) start(dir string, cfg Config) (err error) {
	conf := raftConfig(cfg)
	if n.transport, err = newTransport(cfg, conf.Logger); err != nil {
		return err
	}
	n.self = Peer{cfg.ID, string(n.transport.LocalAddr())}
	if err := raft.ValidateConfig(conf); err != nil {
		return err
	}
	if err := n.openStores(dir, cfg); err != nil {
		return err
	}
	snapshots, err := raft.NewFileSnapshotStoreWithLogger(dir, keptSnapshots, conf.Logger)
	if err != nil {
		return err
	}
	if conf.NoSnapshotRestoreOnStart, err = n.stateIsCurrent(snapshots); err != nil {
		return err
	}
	if cfg.Bootstrap {
		founder := raft.Configuration{Servers: []raft.Server{{ID: conf.LocalID, Address: n.transport.LocalAddr()}}}
		err := raft.BootstrapCluster(conf, n.log, n.log, snapshots, n.transport, founder)
		if err != nil && !errors.Is(err, raft.ErrCantBootstrap) {
			return err
		}
	}
	cache, err := raft.NewLogCache(cachedLogEntries, n.log)
	if err != nil {
		return err
	}
	n.raft, err = startRaft(conf, n.state, cache, n.log, snapshots, n.transport)
	return err
}

// startRaft is raft.NewRaft with an error in place of its panic on a log that it cannot use.
func startRaft(conf *raft.Config, fsm raft.FSM, log raft.LogStore, stable raft.StableStore,
	snapshots raft.SnapshotStore, trans raft.Transport) (_ *raft.Raft, err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case error:
			err = fmt.Errorf("load the log: %w", cause)
		default:
			err = fmt.Errorf("load the log: %v", cause)
		}
	}()
	return raft.NewRaft(conf, fsm, log, stable, snapshots, trans)
}

func (n *Node) openStores(dir string, cfg Config) (err error) {
	if dir == "" {
		return errors.New("the folder's name is empty")
	}
	if cfg.Store != nil && cfg.Store.ReadOnly {
		return errors.New("a node's stores cannot be ReadOnly")
	}
	// The log comes first: its lock guards the whole folder.
	if n.log, err = OpenLogStore(filepath.Join(dir, "log"), cfg.Store); err != nil {
		return err
	}
	idKey := []byte("fluidraft/id")
	owner, err := n.log.Get(idKey)
	switch {
	case err != nil:
	case owner == nil:
		err = n.log.Set(idKey, []byte(cfg.ID))
	case string(owner) != cfg.ID:
		err = fmt.Errorf("the folder belongs to node %q", owner)
	}
	if err != nil {
		return err
	}
	if n.state, err = openState(filepath.Join(dir, "state"), cfg.Store); err != nil {
		return err
	}
	if term, err := n.log.GetUint64([]byte("CurrentTerm")); err != nil || term > 0 || n.state.applied == 0 {
		return err
	}
	return errors.New("its state has lost its log; empty the folder and add the node afresh")
}

// stateIsCurrent reports whether the state already holds all that the newest snapshot does.
func (n *Node) stateIsCurrent(snapshots raft.SnapshotStore) (bool, error) {
	list, err := snapshots.List()
	return len(list) == 0 || list[0].Index <= n.state.applied, err
}

// Close stops the node. It stays a member of its cluster, and catches up when it is opened
// again. Later calls give [fluidkv.ErrClosed].
func (n *Node) Close() error {
	if n.closed.Swap(true) {
		return fluidkv.ErrClosed
	}
	n.state.stop(fluidkv.ErrClosed)
	<-n.halted
	return n.release()
}

// release closes whatever start has opened.
func (n *Node) release() (err error) {
	if n.transport != nil {
		err = n.transport.Close()
	}
	if n.state != nil {
		n.state.stop(fluidkv.ErrClosed)
		err = errors.Join(err, n.state.db.Close())
	}
	if n.log != nil {
		err = errors.Join(err, n.log.Close())
	}
	return err
}

// Err returns nil while the node runs. After that it returns [fluidkv.ErrClosed], or the fault
// of its store that made the node stop by itself.
func (n *Node) Err() error { return context.Cause(n.state.ctx) }

// Stats describe the store that holds the node's state.
func (n *Node) Stats() fluidkv.Stats {
	n.state.mu.RLock()
	defer n.state.mu.RUnlock()
	return n.state.db.Stats()
}
