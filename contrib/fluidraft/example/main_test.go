package main

import (
	"strings"
	"testing"
)

func TestTheWriteOutlivesTheLeader(t *testing.T) {
	var out strings.Builder
	if err := run(&out); err != nil || !strings.HasSuffix(out.String(), "reads: hello\n") {
		t.Fatalf("error %v, output:\n%s", err, &out)
	}
}
