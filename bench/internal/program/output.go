package program

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
)

// CheckWritable fails if a named file could not be written, so that no run is wasted on a
// mistyped path. It changes nothing, and skips empty names.
func CheckWritable(paths ...string) error {
	for _, path := range paths {
		if path == "" {
			continue
		}
		_, statErr := os.Lstat(path)
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o644)
		if err != nil {
			return fmt.Errorf("cannot write an output: %w", err)
		}
		if err = file.Close(); err == nil && statErr != nil {
			err = os.Remove(path)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// PrintJSON prints results for scripts.
func PrintJSON[T any](w io.Writer, results T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(results)
}
