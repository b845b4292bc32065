package records

import (
	"bytes"
	"io"
	"slices"
)

const maxColumns = 1 << 14 // as many as a spreadsheet has

// dialect is how a table splits its lines.
type dialect struct {
	delimiter byte
	noQuotes  bool
	padded    bool // spaces around a cell are not part of it
}

type cell struct {
	text   []byte
	quoted bool
}

func (c cell) blank() bool { return len(bytes.TrimSpace(c.text)) == 0 }

type row []cell

// trimmed leaves out the blank cells at the end.
func (r row) trimmed() row {
	for len(r) > 0 && r[len(r)-1].blank() {
		r = r[:len(r)-1]
	}
	return r
}

// cellLimit says what a column holds and how many bytes of text a cell of it may have.
type cellLimit func(column int) (what string, bytes int)

// readRow reads one row into the buffers of r. It returns io.EOF after the last.
func (d dialect) readRow(in *scanner, r row, limit cellLimit) (row, error) {
	in.start = in.line
	if in.peek() == end && in.fault() == nil {
		return nil, io.EOF
	}
	for r = r[:0]; len(r) < maxColumns; in.advance(1) {
		r = slices.Grow(r, 1)[:len(r)+1]
		what, most := limit(len(r) - 1)
		if err := d.readCell(in, &r[len(r)-1], what, most); err != nil {
			return nil, err
		}
		if in.peek() == end {
			return r, in.fault() // a row that a read error cut short is no row
		}
		if in.skipLineEnd() {
			return r, nil
		}
	}
	return nil, in.errorf("the row has over %d columns", maxColumns)
}

// readCell stops at the delimiter or line end that follows the cell.
func (d dialect) readCell(in *scanner, c *cell, what string, limit int) error {
	d.skipPadding(in)
	c.text, c.quoted = c.text[:0], !d.noQuotes && in.skip(`"`)
	if c.quoted {
		return d.readQuoted(in, c, what, limit)
	}
	for !d.atCellEnd(in) {
		c.text = append(c.text, byte(in.peek()))
		in.advance(1)
		if c.text = append(c.text, in.run(d.delimiter, d.delimiter)...); len(c.text) > limit {
			return in.tooLong(what, limit)
		}
	}
	if d.padded {
		c.text = bytes.TrimRight(c.text, " ")
	}
	return nil
}

func (d dialect) readQuoted(in *scanner, c *cell, what string, limit int) error {
	const hint = "double each quote inside quotes, or give --no-quotes if quotes are plain text"
	for len(c.text) <= limit {
		switch b := in.peek(); {
		case b == end:
			return in.errorf("the quote that opens the %s is never closed; %s", what, hint)
		case in.skip(`""`):
			c.text = append(c.text, '"')
		case in.skip(`"`):
			if d.skipPadding(in); !d.atCellEnd(in) {
				return in.errorf("text follows the closing quote of the %s; %s", what, hint)
			}
			return nil
		case in.skip("\r\n") || in.skip("\n"):
			c.text = append(c.text, '\n')
			in.line++
		default:
			in.advance(1)
			c.text = append(append(c.text, byte(b)), in.run('"', '"')...)
		}
	}
	return in.tooLong(what, limit)
}

func (d dialect) atCellEnd(in *scanner) bool {
	return in.peek() == int(d.delimiter) || in.atLineEnd()
}

func (d dialect) skipPadding(in *scanner) {
	for d.padded && d.delimiter != ' ' && in.peek() == ' ' {
		in.advance(1)
	}
}

// split returns the cells of one line, or nil if it is no row in this dialect.
func (d dialect) split(line []byte) row {
	in := &scanner{unread: line, err: io.EOF}
	r, _ := d.readRow(in, nil, func(int) (string, int) { return "cell", len(line) })
	return r
}

// cutLine splits text after its first line end.
func cutLine(text []byte) (line, rest []byte) {
	i := bytes.IndexAny(text, "\r\n")
	if i < 0 {
		return text, nil
	}
	if bytes.HasPrefix(text[i:], []byte("\r\n")) {
		return text[:i], text[i+2:]
	}
	return text[:i], text[i+1:]
}
