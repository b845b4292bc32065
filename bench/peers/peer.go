package main

import (
	"fmt"
	"runtime/debug"

	"github.com/fluidkv/fluidkv/bench/internal/engine"
)

const (
	fluidkvName = "fluidkv"
	pebbleName  = "pebble"
	badgerName  = "badger"
	bboltName   = "bbolt"
	nullName    = "null"
)

var (
	storeNames = []string{fluidkvName, pebbleName, badgerName, bboltName}
	openers    = map[string]engine.Opener{
		fluidkvName: engine.OpenFluidKV,
		pebbleName:  openPebble,
		badgerName:  openBadger,
		bboltName:   openBbolt,
		nullName:    engine.OpenNull,
	}
)

// peer is the part of [engine.Engine] that all peers share.
type peer struct{ settings string }

func (p peer) Settings() string   { return p.settings }
func (peer) Stats() *engine.Stats { return nil }

func describePeer(module string, c engine.Config, settings string) peer {
	durability := "no sync"
	if c.Synced() {
		durability = "synced writes"
	}
	version := "unknown version"
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, dep := range info.Deps {
			if dep.Path == module {
				version = dep.Version
			}
		}
	}
	return peer{fmt.Sprintf("%s, %s, %s", version, durability, settings)}
}

// copyInto copies value into a session's buffer, and writes the session only to grow that.
func copyInto(buf *[]byte, value []byte) []byte {
	if len(value) > cap(*buf) {
		*buf = make([]byte, 0, 2*len(value))
	}
	return append(*buf, value...)
}
