package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/fluidkv/fluidkv"
	"github.com/fluidkv/fluidkv/cmd/fluidkv/internal/records"
)

// listing says which records to write, and how.
type listing struct {
	bounds  fluidkv.IterOptions
	reverse bool
	limit   uint64 // zero is none
	format  func(dst []byte, it *fluidkv.Iterator) []byte
}

func (l listing) write(ctx context.Context, db *fluidkv.DB, w io.Writer, p *progress) error {
	it, err := db.NewIterator(&l.bounds)
	if err != nil {
		return err
	}
	defer it.Close()
	first, next := it.First, it.Next
	if l.reverse {
		first, next = it.Last, it.Prev
	}
	var line []byte
	for ok := first(); ok; ok = next() {
		if err := ctx.Err(); err != nil {
			return err
		}
		line = l.format(line[:0], it)
		if _, err := w.Write(line); err != nil {
			return err
		}
		if uint64(p.records.Add(1)) == l.limit {
			break
		}
	}
	return it.Err()
}

func (t *tool) appendJSON(dst []byte, it *fluidkv.Iterator) []byte {
	return records.AppendJSON(dst, records.Record{Key: it.Key(), Value: it.Value(), ExpiresAt: it.ExpiresAt()}, t.hex)
}

func (t *tool) scanFormat(keysOnly bool) func([]byte, *fluidkv.Iterator) []byte {
	return func(dst []byte, it *fluidkv.Iterator) []byte {
		switch {
		case t.json && keysOnly:
			return append(records.AppendField(append(dst, '{'), "key", it.Key(), t.hex), "}\n"...)
		case t.json:
			return t.appendJSON(dst, it)
		case keysOnly:
			return fmt.Appendln(dst, t.show(it.Key()))
		}
		return fmt.Appendf(dst, "%s\t%s\n", t.show(it.Key()), t.show(it.Value()))
	}
}

func (t *tool) scanCommand() *cobra.Command {
	var l listing
	var keysOnly bool
	cmd := &cobra.Command{
		Use:     "scan DIR",
		Short:   "List keys and values in key order",
		Long:    "List keys and values in key order, with a tab between. What is not plain text is quoted.",
		Example: "  fluidkv scan db --prefix user/ --limit 10\n  fluidkv scan db --from a --to m --reverse --keys-only",
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if l.bounds, err = t.keyRange(cmd); err != nil {
				return err
			}
			l.format = t.scanFormat(keysOnly)
			var p progress
			return t.withStore(args[0], reading, func(db *fluidkv.DB) error {
				return t.writeTo(standardStream, &p, func(w io.Writer) error { return l.write(cmd.Context(), db, w, &p) })
			})
		},
	}
	addRangeFlags(cmd)
	cmd.Flags().BoolVarP(&l.reverse, "reverse", "r", false, "go from the last key to the first")
	cmd.Flags().Uint64VarP(&l.limit, "limit", "n", 0, "stop after `N` records; 0 lists all")
	cmd.Flags().BoolVar(&keysOnly, "keys-only", false, "leave out the values")
	return operands(cmd)
}
