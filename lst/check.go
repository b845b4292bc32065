package lst

import (
	"bytes"
	"cmp"

	"github.com/fluidkv/fluidkv/internal/fault"
	"github.com/fluidkv/fluidkv/internal/keys"
	"github.com/fluidkv/fluidkv/internal/record"
)

// CheckTable verifies every block of table i, the order of its keys, and that DRAM and the
// index block describe it truly. It calls visit for each record.
func (t *Tree) CheckTable(i int, visit func(*record.Record) error) (err error) {
	defer fault.Catch(fault.Arm(), &err)
	table := &t.tables[i]
	if _, err := table.readIndex(t.pool); err != nil {
		return err
	}
	span := t.TableSpan(i, keys.Span{})
	previous, records := span.Start, 0
	for n := range int(table.blocks) {
		err := t.visitBlock(table, n, func(r *record.Record, first bool) error {
			if order := bytes.Compare(previous, r.Key); order > 0 || (order == 0) != (records == 0) {
				return table.damage(0, "starts a table whose keys are out of order")
			}
			previous, records = append(previous[:0], r.Key...), records+1
			if first {
				if indexed, err := table.findBlock(t.pool, r.Key); err != nil || indexed != n {
					return cmp.Or(err, table.damage(0, "leads to the wrong block"))
				}
			}
			return visit(r)
		})
		if err != nil {
			return err
		}
	}
	if records != int(table.Records) || !bytes.Equal(append(previous, 0), span.End) {
		return table.damage(0, "starts a table that the manifest describes wrongly")
	}
	return nil
}

func (t *Tree) visitBlock(table *Table, n int, visit func(r *record.Record, first bool) error) (err error) {
	defer fault.Catch(fault.Arm(), &err)
	var b block
	var r record.Record
	err = table.readBlock(t.pool, n, &b)
	for i := 0; err == nil && i < b.count; i++ {
		start, split, end, kind := b.cell(i)
		r.Key = append(append(r.Key[:0], b.prefix...), b.records[start:split]...)
		r.Value, r.Kind = b.records[split:end], kind
		err = visit(&r, i == 0)
	}
	return err
}
