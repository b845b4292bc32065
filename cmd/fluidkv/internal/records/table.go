package records

import (
	"encoding/hex"
	"slices"
)

// tableReader reads CSV and TSV.
type tableReader struct {
	dialect
	in   *scanner
	opts Options

	header            row // nil if there is none
	key, value, until int // columns; until may be absent
	row               row
}

func (t *tableReader) used(column int) bool {
	return column == t.key || column == t.value || column == t.until
}

func (t *tableReader) limit(column int) (string, int) {
	width := 1
	if t.opts.Hex {
		width = 2
	}
	switch column {
	case t.key:
		return "key", width * MaxKeyBytes
	case t.value:
		return "value", width * MaxValueBytes
	case t.until:
		return "expiry", maxNameBytes
	}
	return "cell of an unused column", windowBytes
}

func (t *tableReader) next() (_ Record, err error) {
	for {
		if t.row, err = t.readRow(t.in, t.row, t.limit); err != nil {
			return Record{}, err
		}
		if len(t.row.trimmed()) > 0 {
			break
		}
	}
	if err := t.checkShape(); err != nil {
		return Record{}, err
	}
	var rec Record
	if rec.Key, err = t.bytes("key", t.key); err != nil {
		return Record{}, err
	}
	if rec.Value, err = t.bytes("value", t.value); err != nil {
		return Record{}, err
	}
	if t.until != absent && t.until < len(t.row) {
		if rec.ExpiresAt, err = parseExpiry(t.row[t.until].text); err != nil {
			return Record{}, t.in.errorf("%v", err)
		}
	}
	return rec, nil
}

func (t *tableReader) checkShape() error {
	filled, columns := t.row.trimmed(), max(len(t.header), t.until+1)
	switch {
	case len(t.row) <= max(t.key, t.value):
		return t.in.errorf("the row that begins %s has %d of the %d columns needed, when split at %q",
			excerpt(t.row[0].text), len(t.row), max(t.key, t.value)+1, t.delimiter)
	case len(filled) > columns:
		return t.in.errorf("the row has %d columns, not %d; put quotes around a cell that holds %q",
			len(filled), columns, t.delimiter)
	case len(t.row[t.key].text) == 0 && !t.row[t.key].quoted:
		return t.in.errorf(`the key is missing; write "" if the empty key is meant`)
	case slices.EqualFunc(filled, t.header, func(a, b cell) bool { return len(a.text) < maxNameBytes && sameName(a.text, b.text) }):
		return t.in.errorf("the row repeats the header; remove it or, if it is a record, use --no-header or JSON Lines")
	}
	return nil
}

func (t *tableReader) bytes(what string, column int) ([]byte, error) {
	text := t.row[column].text
	if !t.opts.Hex {
		return text, t.in.checkUTF8(what, text)
	}
	data, err := hex.AppendDecode(nil, text)
	if err != nil {
		return nil, t.in.errorf("the %s %s is not hex", what, excerpt(text))
	}
	return data, nil
}
