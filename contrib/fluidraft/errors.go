package fluidraft

import (
	"errors"
	"fmt"
)

// ErrUnknownOutcome is wrapped by the error of a change that may or may not take effect: the
// context ended, or the node stopped or lost its leadership, while the change was under way.
var ErrUnknownOutcome = errors.New("the outcome is unknown")

// NotLeaderError means that the call did nothing, and belongs on the leader.
type NotLeaderError struct {
	Leader Peer // zero if the node knows of none
}

func (e *NotLeaderError) Error() string {
	if e.Leader == (Peer{}) {
		return "not the leader, and no leader is known"
	}
	return fmt.Sprintf("not the leader: the leader is %q at %s", e.Leader.ID, e.Leader.Addr)
}

type unknownOutcome struct{ cause error }

func (e *unknownOutcome) Error() string { return fmt.Sprintf("%v: %v", ErrUnknownOutcome, e.cause) }

func (e *unknownOutcome) Unwrap() []error { return []error{ErrUnknownOutcome, e.cause} }
