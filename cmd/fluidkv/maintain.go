package main

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fluidkv/fluidkv"
	"github.com/fluidkv/fluidkv/cmd/fluidkv/internal/records"
)

func (t *tool) checkCommand() *cobra.Command {
	return operands(&cobra.Command{
		Use:   "check DIR",
		Short: "Read the whole store and verify it",
		RunE: func(cmd *cobra.Command, args []string) error {
			err := t.withProgress("checking", new(progress), func() error {
				return t.withStore(args[0], reading, func(db *fluidkv.DB) error { return db.Check(cmd.Context()) })
			})
			if err != nil {
				return err
			}
			return t.done(t.stdout, summary{}, args[0]+": ok")
		},
	})
}

func (t *tool) compactCommand() *cobra.Command {
	return operands(&cobra.Command{
		Use:   "compact DIR",
		Short: "Merge all data into StableStore and give back unused space",
		RunE: func(cmd *cobra.Command, args []string) error {
			var before, after int64
			err := t.withProgress("compacting", new(progress), func() error {
				return t.withStore(args[0], changing, func(db *fluidkv.DB) error {
					before = db.Stats().SpaceUsed
					err := db.Compact(cmd.Context())
					after = db.Stats().SpaceUsed
					return err
				})
			})
			if err != nil {
				return err
			}
			return t.done(t.stdout, summary{Bytes: &after},
				fmt.Sprintf("compacted %s: %s before, %s now", args[0], formatBytes(before), formatBytes(after)))
		},
	})
}

func (t *tool) salvageCommand() *cobra.Command {
	return operands(&cobra.Command{
		Use:   "salvage DIR NEWDIR",
		Short: "Copy what is readable from a damaged store to a new one",
		Long: "Copy what is readable from a damaged store to a new one, and list the key ranges that\n" +
			"may be missing or out of date there. DIR is not changed. NEWDIR must be missing or empty.",
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := checkOutside(args[0], args[1]); err != nil {
				return err
			}
			var report fluidkv.SalvageReport
			err := t.withProgress("salvaging", new(progress), func() (err error) {
				report, err = fluidkv.Salvage(cmd.Context(), args[0], args[1], &t.options)
				return err
			})
			if err != nil {
				return err
			}
			return t.printSalvage(args[1], report)
		},
	})
}

func (t *tool) printSalvage(dst string, report fluidkv.SalvageReport) error {
	if t.json {
		return t.printSalvageJSON(report)
	}
	var out strings.Builder
	fmt.Fprintf(&out, "copied %s to %s\n", plural(report.Records, "record"), dst)
	if len(report.Suspect) == 0 {
		out.WriteString("no key range is in doubt\n")
	} else {
		fmt.Fprintf(&out, "%s may be missing or out of date:\n", plural(int64(len(report.Suspect)), "key range"))
	}
	for _, r := range report.Suspect {
		start, end := "the first key", "the end"
		if len(r.Start) > 0 {
			start = t.show(r.Start)
		}
		if r.End != nil {
			end = "before " + t.show(r.End)
		}
		fmt.Fprintf(&out, "  from %s to %s: %s\n", start, end, r.Cause)
	}
	_, err := fmt.Fprint(t.stdout, harmless(out.String()))
	return err
}

func (t *tool) printSalvageJSON(report fluidkv.SalvageReport) error {
	suspect := []json.RawMessage{}
	for _, r := range report.Suspect {
		object := records.AppendField([]byte{'{'}, "start", r.Start, t.hex)
		if r.End != nil {
			object = records.AppendField(append(object, ','), "end", r.End, t.hex)
		}
		object = records.AppendField(append(object, ','), "cause", []byte(harmless(r.Cause)), false)
		suspect = append(suspect, append(object, '}'))
	}
	return writeJSON(t.stdout, struct {
		Records int64             `json:"records"`
		Suspect []json.RawMessage `json:"suspect"`
	}{report.Records, suspect})
}
