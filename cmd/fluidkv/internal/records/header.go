package records

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strings"
)

const (
	maxTitleLines = 20 // that are not blank
	absent        = -1
)

// noHeaderError is a LineError that may mean the input is no table at all.
type noHeaderError struct{ *LineError }

func (e *noHeaderError) Unwrap() error { return e.LineError }

// start finds the table's dialect and columns, and steps over its title and header. If it finds
// no header it consumes nothing.
func (t *tableReader) start() (notes []string, err error) {
	if t.opts.NoHeader {
		return nil, t.startBare()
	}
	keyName, valueName := cmp.Or(t.opts.KeyColumn, "key"), cmp.Or(t.opts.ValueColumn, "value")
	window := t.in.window(windowBytes)
	var above [][]byte
	titles := 0
	for rest := window; len(rest) > 0 && titles <= maxTitleLines; {
		var line []byte
		if line, rest = cutLine(rest); t.matchHeader(line, keyName, valueName) {
			t.in.advance(len(window) - len(rest))
			t.in.start, t.in.line = len(above)+1, len(above)+2
			return t.checkHeader(above)
		}
		if above = append(above, line); !blankLine(line) {
			titles++
		}
	}
	if err := t.in.readError(); err != nil {
		return nil, err
	}
	first := slices.IndexFunc(above, func(line []byte) bool { return !blankLine(line) })
	if first < 0 && len(window) < windowBytes {
		return nil, t.startBare()
	}
	first = max(first, 0)
	return nil, &noHeaderError{&LineError{first + 1, fmt.Sprintf("%s is not a header with the columns %q and %q, "+
		"and none follows; give --key-column and --value-column, or --no-header", excerpt(above[first]), keyName, valueName)}}
}

func blankLine(line []byte) bool { return len(bytes.Trim(line, " \t,;|\"")) == 0 }

func (t *tableReader) delimiters() []byte {
	if t.opts.Delimiter != 0 {
		return []byte{t.opts.Delimiter}
	}
	return []byte(",\t;|")
}

func (t *tableReader) matchHeader(line []byte, keyName, valueName string) bool {
	for _, delimiter := range t.delimiters() {
		t.dialect = dialect{delimiter: delimiter, noQuotes: t.opts.NoQuotes, padded: true}
		t.header = t.split(line).trimmed()
		t.key, t.value, t.until = t.header.index(keyName), t.header.index(valueName), t.header.index("expires_at")
		if t.key != absent && t.value != absent {
			t.padded = t.hasPadding(line) // rows are taken to be padded only if the header is
			return true
		}
	}
	return false
}

// hasPadding reports whether a space stands beside a delimiter, outside quotes.
func (d dialect) hasPadding(line []byte) bool {
	for i, part := range bytes.Split(line, []byte{'"'}) {
		if (i%2 == 0 || d.noQuotes) && (bytes.Contains(part, []byte{d.delimiter, ' '}) || bytes.Contains(part, []byte{' ', d.delimiter})) {
			return true
		}
	}
	return false
}

func (r row) index(name string) int {
	return slices.IndexFunc(r, func(c cell) bool { return sameName(c.text, []byte(name)) })
}

var wordBreaks = strings.NewReplacer(" ", "", "_", "", "-", "", "\u00a0", "", byteOrderMark, "")

// sameName takes "Expires At" for "expires_at".
func sameName(a, b []byte) bool {
	return strings.EqualFold(wordBreaks.Replace(string(a)), wordBreaks.Replace(string(b)))
}

// checkHeader refuses what is ambiguous in and above the header, and notes what is left out.
func (t *tableReader) checkHeader(above [][]byte) (notes []string, err error) {
	for i, line := range above {
		if blankLine(line) {
			continue
		}
		if t.looksLikeRecord(t.split(line)) {
			return nil, &LineError{i + 1, fmt.Sprintf("%s looks like a record, but the header is on line %d; "+
				"remove it if it is a title, or give --no-header", excerpt(line), len(above)+1)}
		}
		notes = append(notes, fmt.Sprintf("skipped line %d, above the header: %s", i+1, excerpt(line)))
	}
	for i, c := range t.header {
		switch {
		case t.used(i):
		case t.used(t.header.index(string(c.text))):
			return nil, t.in.errorf("the header names the column %s twice", excerpt(c.text))
		default:
			notes = append(notes, fmt.Sprintf("ignored column %d, %s", i+1, excerpt(c.text)))
		}
	}
	return notes, nil
}

// looksLikeRecord tells data from a title, in which a space follows any comma.
func (t *tableReader) looksLikeRecord(r row) bool {
	r = r.trimmed()
	return len(r) > max(t.key, t.value) && len(r) <= len(t.header) && !r[t.key].blank() &&
		!slices.ContainsFunc(r, func(c cell) bool { return bytes.HasPrefix(c.text, []byte(" ")) })
}

// startBare prepares for a table without a header, whose first row must settle the delimiter.
func (t *tableReader) startBare() error {
	t.key, t.value, t.until = 0, 1, 2
	t.dialect = dialect{delimiter: t.opts.Delimiter, noQuotes: t.opts.NoQuotes}
	if t.delimiter == 0 && t.opts.Format == TSV {
		t.delimiter = '\t'
	}
	if t.delimiter != 0 {
		return nil
	}
	line, rest := cutLine(t.in.window(windowBytes))
	number := 1
	for ; blankLine(line) && len(rest) > 0; number++ {
		line, rest = cutLine(rest)
	}
	fit := slices.DeleteFunc(t.delimiters(), func(delimiter byte) bool {
		return len(dialect{delimiter: delimiter, noQuotes: t.noQuotes}.split(line)) < 2
	})
	if len(fit) > 1 {
		return &LineError{number, fmt.Sprintf("%s could be split at %q or at %q; give --delimiter", excerpt(line), fit[0], fit[1])}
	}
	t.delimiter = append(fit, ',')[0]
	return nil
}
