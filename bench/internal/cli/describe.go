package cli

import (
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/fluidkv/fluidkv/bench/internal/driver"
)

// Records describes the workload's records.
func (w Workload) Records() string {
	data := w.Plan.Data
	values := fmt.Sprintf("%d B values", data.ValueSize)
	if data.ETC {
		values = "ETC values"
	}
	return fmt.Sprintf("%s records with %s", humanize.Comma(int64(data.Records)), values)
}

// String describes the workload in one line.
func (w Workload) String() string {
	mix := w.Run.Mix
	if w.Run.Action == driver.Replay {
		return fmt.Sprintf("Replay of %s; threads: %d", w.Run.Trace, w.Run.Threads)
	}
	var shares []string
	names := []string{"read", "insert", "update", "remove", "scan", "read-modify-write"}
	for i, weight := range []float64{mix.Read, mix.Insert, mix.Update, mix.Remove, mix.Scan, mix.ReadModifyWrite} {
		if weight > 0 {
			shares = append(shares, fmt.Sprintf("%.3g%% %s", 100*weight/mix.Total(), names[i]))
		}
	}
	return fmt.Sprintf("%s; %s; %s; threads: %d", w.Records(),
		strings.Join(shares, ", "), strings.ToLower(strings.ReplaceAll(string(mix.Distribution), "_", " ")), w.Run.Threads)
}
