package fluidkv

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/fluidkv/fluidkv/internal/crashsim"
)

// An examiner opens crash images.
type examiner struct {
	*rig   // that made them
	images int
}

// examine checks what a power loss at m leaves. Now and then it lets the power fail again
// during recovery, or has the process killed first and the power fail after it has recovered.
func (e *examiner) examine(m moment) (err error) {
	switch m.seed % 16 {
	case 0:
		err = e.recoverFrom(m.state.PowerLoss(m.seed), m.afterLoss, m.afterLoss, m.seed, 1)
	case 1:
		err = e.recoverFrom(m.state, m.afterKill, m.afterLoss, m.seed, 1)
	default:
		err = e.recoverFrom(m.state.PowerLoss(m.seed), m.afterLoss, nil, m.seed, 0)
	}
	if err != nil {
		return fmt.Errorf("after a crash in %q: %w", m.situation, err)
	}
	return nil
}

// recoverFrom opens state, which must hold what want says. It keeps some moments of the
// recovery, and examines them too: there meanwhile says what must be left.
func (e *examiner) recoverFrom(state *crashsim.State, want, meanwhile []window, seed uint64, keep int) error {
	dir, err := os.MkdirTemp(e.dir, "image")
	if err != nil {
		return err
	}
	e.images++
	second := rigOn(state, dir, e.opts, seed, keep)
	if second.histories = e.histories; keep == 0 {
		second.hooks.tracer = nil
	}
	second.windows = func() (_, _ []window) { return meanwhile, nil }
	err = errors.Join(state.Install(dir), second.during("recovery", func() error {
		if err := second.open(); err != nil {
			return err
		}
		// What a reader has seen after recovery is never taken back.
		meanwhile, err = second.verify(want)
		return err
	}))
	if err == nil {
		err = second.during("after recovery", func() error { return second.takesWrites(seed) })
	}
	second.abandon()
	err = errors.Join(err, os.RemoveAll(dir))
	for _, m := range second.sampled() {
		if e.met["second crash in "+m.situation]++; err != nil {
			break
		}
		if err = e.recoverFrom(m.state.PowerLoss(m.seed), m.afterLoss, nil, m.seed, 0); err != nil {
			err = fmt.Errorf("and a second in %q: %w", m.situation, err)
		}
	}
	return err
}

// verify checks the store, and returns how far into each history it is.
func (r *rig) verify(want []window) (found []window, err error) {
	for i, h := range r.histories {
		n, err := h.locate(r.db, want[i])
		if err != nil {
			return nil, err
		}
		found = append(found, window{n, n})
	}
	return found, r.db.Check(context.Background())
}

func (r *rig) takesWrites(seed uint64) error {
	h := newHistory(seed, len(r.histories)+int(seed>>34)) // keys that no earlier recovery has written
	if err := h.write(r.db, 3); err != nil {
		return err
	}
	if _, err := h.locate(r.db, window{3, 3}); err != nil {
		return err
	}
	return r.db.Close()
}

// examineAll returns the number of images that it opened, and what was wrong with the last.
func (r *rig) examineAll() (int, error) {
	e := examiner{rig: r}
	for _, m := range r.sampled() {
		if err := e.examine(m); err != nil {
			return e.images, err
		}
	}
	return e.images, nil
}
