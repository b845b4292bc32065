package fluidraft

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
)

const (
	connectionsPerPeer = 3
	rpcTimeout         = 10 * time.Second
)

// transport lets Close wait for the heartbeats in flight. Raft handles those outside the
// goroutines that its Shutdown waits for, and panics if one finds the log store closed.
type transport struct {
	*raft.NetworkTransport
	heartbeats sync.RWMutex
}

func newTransport(cfg Config, logger hclog.Logger) (*transport, error) {
	conf := &raft.NetworkTransportConfig{Stream: cfg.Stream, Logger: logger, MaxPool: connectionsPerPeer, Timeout: rpcTimeout}
	if cfg.Stream != nil {
		return &transport{NetworkTransport: raft.NewNetworkTransportWithConfig(conf)}, nil
	}
	if cfg.Addr == "" {
		return nil, errors.New("set Config.Addr or Config.Stream")
	}
	tcp, err := raft.NewTCPTransportWithConfig(cfg.Addr, nil, conf)
	if err != nil {
		return nil, fmt.Errorf("listen on %s, which the other nodes must be able to dial: %w", cfg.Addr, err)
	}
	return &transport{NetworkTransport: tcp}, nil
}

func (t *transport) SetHeartbeatHandler(handle func(raft.RPC)) {
	t.NetworkTransport.SetHeartbeatHandler(func(rpc raft.RPC) {
		t.heartbeats.RLock()
		defer t.heartbeats.RUnlock()
		if !t.IsShutdown() {
			handle(rpc)
		}
	})
}

func (t *transport) Close() error {
	t.heartbeats.Lock()
	defer t.heartbeats.Unlock()
	t.CloseStreams()
	return t.NetworkTransport.Close()
}
