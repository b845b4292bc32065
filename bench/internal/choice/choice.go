// Package choice picks items from a catalogue by the names that a user typed.
package choice

import (
	"fmt"
	"slices"
	"strings"
)

// Pick returns, in the catalogue's order, the items that answer to any of the wanted names.
// An item's names are its own and those of its groups. Case and spaces do not matter.
func Pick[T any](what string, catalogue []T, names func(T) []string, wanted []string) ([]T, error) {
	var known []string
	for _, item := range catalogue {
		for _, name := range names(item) {
			if !slices.Contains(known, name) {
				known = append(known, name)
			}
		}
	}
	if len(wanted) == 0 {
		return nil, fmt.Errorf("no %s is named: choose from %s", what, strings.Join(known, ", "))
	}
	chosen := map[string]bool{}
	for _, typed := range wanted {
		name := strings.ToLower(strings.TrimSpace(typed))
		if !slices.Contains(known, name) {
			return nil, fmt.Errorf("unknown %s %q: choose from %s", what, typed, strings.Join(known, ", "))
		}
		chosen[name] = true
	}
	return slices.DeleteFunc(slices.Clone(catalogue), func(item T) bool {
		return !slices.ContainsFunc(names(item), func(name string) bool { return chosen[name] })
	}), nil
}
