package fluidraft

import (
	"errors"
	"math"
	"reflect"
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

func wantBounds(t *testing.T, s *LogStore, first, last uint64) {
	t.Helper()
	gotFirst, err1 := s.FirstIndex()
	gotLast, err2 := s.LastIndex()
	if gotFirst != first || gotLast != last || err1 != nil || err2 != nil {
		t.Fatalf("the log spans %d to %d (%v, %v), want %d to %d", gotFirst, gotLast, err1, err2, first, last)
	}
}

func TestLogStoreKeepsEntriesAndStableValues(t *testing.T) {
	dir := t.TempDir()
	s, err := OpenLogStore(dir, nil)
	must(t, err)
	wantBounds(t, s, 0, 0)
	logs := []*raft.Log{
		{Index: 255, Term: 1, Type: raft.LogNoop},
		{Index: 256, Term: 2, Data: []byte("data"), Extensions: []byte("more"), AppendedAt: time.Unix(5, 6)},
		{Index: 257, Term: 2, Extensions: []byte("only")},
	}
	must(t, errors.Join(s.StoreLogs(logs[:2]), s.StoreLog(logs[2]), s.SetUint64([]byte("term"), 9), s.Close()))

	s, err = OpenLogStore(dir, nil)
	must(t, err)
	defer s.Close()
	wantBounds(t, s, 255, 257)
	var got raft.Log
	for _, want := range logs {
		if must(t, s.GetLog(want.Index, &got)); !reflect.DeepEqual(&got, want) {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	}
	must(t, s.DeleteRange(0, 255))
	wantBounds(t, s, 256, 257)
	must(t, s.DeleteRange(257, math.MaxUint64))
	wantBounds(t, s, 256, 256)
	if err := s.GetLog(257, &got); !errors.Is(err, raft.ErrLogNotFound) {
		t.Fatalf("a deleted entry gives %v", err)
	}
	for key, want := range map[string]uint64{"term": 9, "absent": 0} {
		if got, err := s.GetUint64([]byte(key)); got != want || err != nil {
			t.Fatalf("%s = %d, %v", key, got, err)
		}
	}
}
