package cgroup

import (
	"math"
	"testing"
	"testing/fstest"
)

func TestMemoryLimitIsTheTightestThatApplies(t *testing.T) {
	type files = map[string]string
	for name, c := range map[string]struct {
		groups string
		files  files
		want   int64
	}{
		"no cgroups":        {"", nil, math.MaxInt64},
		"unlimited":         {"0::/a\n", files{"a/memory.max": "max\n"}, math.MaxInt64},
		"own group":         {"0::/a/b\n", files{"a/b/memory.max": "100\n", "a/memory.max": "200\n"}, 100},
		"ancestor":          {"0::/a/b\n", files{"a/b/memory.max": "max\n", "a/memory.max": "200\n"}, 200},
		"sibling":           {"0::/a\n", files{"b/memory.max": "100\n"}, math.MaxInt64},
		"container":         {"0::/docker/1f\n", files{"memory.max": "300\n"}, 300},
		"outside namespace": {"0::/../../a\n", files{"memory.max": "300\n"}, 300},
		"colon in the name": {"0::/a:b\n", files{"a:b/memory.max": "400\n"}, 400},
		"version 1":         {"5:cpu:/b\n4:io,memory:/a\n0::/\n", files{"memory/a/memory.limit_in_bytes": "500\n", "b/memory.max": "1\n"}, 500},
		"nonsense":          {"what\n0::/\n", files{"memory.max": "-1\n"}, math.MaxInt64},
	} {
		root := fstest.MapFS{"proc/self/cgroup": {Data: []byte(c.groups)}}
		for path, text := range c.files {
			root["sys/fs/cgroup/"+path] = &fstest.MapFile{Data: []byte(text)}
		}
		if got := memoryLimit(root); got != c.want {
			t.Errorf("%s: the limit is %d, want %d", name, got, c.want)
		}
	}
}
