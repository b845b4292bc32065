package threadlog

import (
	"errors"
	"math"
	"runtime"
	"sync"
	"testing"

	"github.com/fluidkv/fluidkv/internal/trial"
)

func posts(s *Set) int {
	s.queueing.Lock()
	defer s.queueing.Unlock()
	return len(s.queue)
}

// countGroups posts a request for each op while the one log is taken, and then lets them go.
func countGroups(t *testing.T, cfg Config, guarded bool, ops []Op) (groups int) {
	_, s := newSet(t, 0, cfg)
	held, outcome := s.Acquire(), errors.New("the leader's answer")
	var writers sync.WaitGroup
	for _, op := range ops {
		writers.Go(func() {
			r := NewRequest()
			if r.Batch.Add(&op); guarded {
				r.Guard, r.GuardKey = func() error { return nil }, op.Key
			}
			if l := s.Join(r); l != nil {
				groups++
				for _, member := range l.Group {
					member.Err = outcome
				}
				l.Release()
			}
			if err := r.Finish(); !errors.Is(err, outcome) {
				t.Errorf("a writer got %v", err)
			}
		})
	}
	for posts(s) < len(ops) {
		runtime.Gosched()
	}
	held.Release()
	writers.Wait()
	return groups
}

func TestALeaderTakesAllThatCanFollowIt(t *testing.T) {
	distinct := []Op{put("a", 8), put("b", 8), put("c", 8), put("d", 8)}
	same := []Op{put("a", 8), put("a", 8), put("a", 8), put("a", 8)}
	third := put("a", MaxGroupBytes/3)
	for name, c := range map[string]struct {
		cfg     Config
		guarded bool
		ops     []Op
		groups  int
	}{
		"small writes":      {ops: same, groups: 1},
		"large writes":      {ops: []Op{third, third, third, third}, groups: 2},
		"without batching":  {cfg: Config{NoBatching: true}, ops: distinct, groups: 4},
		"guards of one key": {guarded: true, ops: same, groups: 4},
		"unrelated guards":  {guarded: true, ops: distinct, groups: 1},
	} {
		if groups := countGroups(t, c.cfg, c.guarded, c.ops); groups != c.groups {
			t.Errorf("%s: %d groups, want %d", name, groups, c.groups)
		}
	}
}

func TestAHiddenWriteSetsTheHorizonUntilItIsReleased(t *testing.T) {
	_, s := newSet(t, 0, Config{MaxLogs: 2})
	plain, hidden := s.Acquire(), s.Acquire()
	if plain.Begin(1, false); s.Horizon() != math.MaxUint64 {
		t.Fatalf("a plain write set the horizon to %d", s.Horizon())
	}
	if first := hidden.Begin(5, true); first != 2 || s.Horizon() != first {
		t.Fatalf("the batch starts at %d, and the horizon is %d", first, s.Horizon())
	}
	plain.Release()
	if hidden.Release(); s.Horizon() != math.MaxUint64 || s.Settled() != 6 {
		t.Fatalf("the horizon is %d, and %d is settled", s.Horizon(), s.Settled())
	}
}

func TestExclusiveSeesNoWriteInFlight(t *testing.T) {
	_, s := newSet(t, 0, Config{MaxLogs: 2})
	finished := make([]uint64, s.Len()) // by each log's owners
	var writers sync.WaitGroup
	for range 4 {
		writers.Go(func() {
			for i := range trial.Rounds(500) {
				r := NewRequest()
				if l := s.Join(r); l != nil {
					l.Begin(len(l.Group), false)
					runtime.Gosched()
					finished[l.Index] += uint64(len(l.Group))
					l.Release()
				}
				if _ = r.Finish(); i%10 == 0 {
					s.Exclusive(func(last uint64) {
						if finished[0]+finished[1] != last {
							t.Errorf("%d LSNs are taken, and %v finished", last, finished)
						}
					})
				}
			}
		})
	}
	if writers.Wait(); s.Settled() != uint64(4*trial.Rounds(500)) {
		t.Fatalf("%d writes were led", s.Settled())
	}
}
