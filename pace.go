package fluidkv

import (
	"time"

	"github.com/fluidkv/fluidkv/faststore"
	"github.com/fluidkv/fluidkv/loadaware"
	"github.com/fluidkv/fluidkv/threadlog"
)

const (
	// paceStep is how much of FastStore writers may fill between two looks at the background.
	paceStep = faststore.Full / 64
	pacePoll = 100 * time.Microsecond
)

// makeRoom is called by a writer that FastStore has turned away.
func (db *DB) makeRoom(cost *threadlog.Cost) error {
	db.freezing.Lock()
	defer db.freezing.Unlock()
	switch active := db.version.Load().active; {
	case !active.Fits(cost):
		return db.freeze(faststore.MemoryFor(cost))
	case active.Fill() >= active.Allowance():
		db.pace(active)
		active.Allow(active.Fill() + paceStep)
	}
	return nil
}

// pace holds the writers back a little if the background is behind. The second half of the
// active index fills no faster than the frozen one is flushed, so that they are never stopped
// for a whole flush.
func (db *DB) pace(active *faststore.Index) {
	const half = faststore.Full / 2
	for bg := &db.bg; bg.flushes.Load() > 0 && !db.closed.Load(); time.Sleep(pacePoll) {
		if active.Fill() < half+half*bg.flushDone.Load()/max(bg.flushTotal.Load(), 1) {
			break
		}
	}
	time.Sleep(loadaware.Delay(int(db.bg.backlog.Load())))
}
