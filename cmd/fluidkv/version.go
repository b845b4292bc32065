package main

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// version is set by the linker in release archives.
var version string

func release() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

func (t *tool) versionCommand() *cobra.Command {
	return operands(&cobra.Command{
		Use:   "version",
		Short: "Print the tool's version",
		RunE: func(*cobra.Command, []string) error {
			v := struct {
				Version  string `json:"version"`
				Go       string `json:"go"`
				Platform string `json:"platform"`
			}{release(), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
			if t.json {
				return writeJSON(t.stdout, v)
			}
			_, err := fmt.Fprintln(t.stdout, "fluidkv", v.Version, v.Go, v.Platform)
			return err
		},
	})
}
