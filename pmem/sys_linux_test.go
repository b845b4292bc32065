package pmem

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/fluidkv/fluidkv/internal/trial"
)

func TestEADRNeedsEveryRegionToFlushTheCaches(t *testing.T) {
	const absent = "absent"
	for _, c := range []struct {
		domains []string
		want    bool
	}{
		{nil, false},
		{[]string{"cpu_cache\n"}, true},
		{[]string{"cpu_cache\n", "cpu_cache\n"}, true},
		{[]string{"cpu_cache\n", "memory_controller\n"}, false},
		{[]string{"\n", "cpu_cache\n"}, false},
		{[]string{"cpu_cache\n", absent}, false},
	} {
		devices := t.TempDir()
		trial.Must(t, os.Mkdir(filepath.Join(devices, "ndbus0"), 0o700))
		for i, domain := range c.domains {
			region := filepath.Join(devices, fmt.Sprint("region", i))
			trial.Must(t, os.Mkdir(region, 0o700))
			if domain != absent {
				trial.Must(t, os.WriteFile(filepath.Join(region, "persistence_domain"), []byte(domain), 0o600))
			}
		}
		if got := cachesPersist(devices); got != c.want {
			t.Errorf("the domains %q give eADR: %t", c.domains, got)
		}
	}
}

func TestNamingPMSucceedsJustWhereAutoChoosesIt(t *testing.T) {
	_, auto := newPool(t, Config{Media: Auto})
	named, err := lock(t, t.TempDir(), Config{Media: PM}).Draft()
	if err == nil {
		trial.Must(t, named.Close())
	}
	if media := auto.Media(); err == nil && media != PM || err != nil && media != File {
		t.Fatalf("Auto chose medium %d, and naming PM gives %v", media, err)
	}
}
