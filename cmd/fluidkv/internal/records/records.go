// Package records reads and writes keys and values as text: JSON Lines both ways, and CSV
// and TSV in. A Reader belongs to one goroutine.
//
// It has its own scanners because encoding/json replaces bad bytes without a word, and
// neither it nor encoding/csv can refuse a field before holding all of it.
package records

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"
)

// The store's limits.
const (
	MaxKeyBytes   = 1<<16 - 1
	MaxValueBytes = 256 << 20
)

// Record is one key with its value.
type Record struct {
	Key, Value []byte
	ExpiresAt  time.Time // zero for never
}

// Format is a kind of input.
type Format string

// The formats. Auto takes text that begins with a brace for JSON Lines.
const (
	Auto      Format = ""
	JSONLines Format = "jsonl"
	CSV       Format = "csv"
	TSV       Format = "tsv"
)

// Options say how to read. All but the first two fields are for tables.
type Options struct {
	Format Format
	Guess  Format // what the file's name suggests, where Format is Auto

	Delimiter              byte // zero detects it
	NoHeader               bool
	NoQuotes               bool
	Hex                    bool
	KeyColumn, ValueColumn string // empty means "key" and "value"
}

// LineError is input that is bad or ambiguous.
type LineError struct {
	Line  int
	Cause string
}

func (e *LineError) Error() string { return fmt.Sprintf("line %d: %s", e.Line, e.Cause) }

// Reader reads records from a stream.
type Reader struct {
	// Notes tell what NewReader decided to leave out, such as a title or a column.
	Notes []string

	in   *scanner
	next func() (Record, error)
}

// NewReader works out the encoding and the format of src, and reads a table's header.
func NewReader(src io.Reader, opts Options) (*Reader, error) {
	in := newScanner(decodeText(src))
	r := &Reader{in: in, next: (&jsonReader{in: in}).next}
	tableFlags := opts.Delimiter != 0 || opts.NoHeader || opts.KeyColumn != "" || opts.ValueColumn != ""
	if opts.Format == JSONLines || opts.Format == Auto && !tableFlags && looksLikeJSON(in) {
		return r, nil
	}
	opts.Format = cmp.Or(opts.Format, opts.Guess)
	t := &tableReader{in: in, opts: opts}
	notes, err := t.start()
	var missing *noHeaderError
	if errors.As(err, &missing) && !tableFlags && opts.Format != CSV && opts.Format != TSV {
		return r, nil // no table, so the complaint is the default format's to make
	}
	if err != nil {
		return nil, err
	}
	r.Notes, r.next = notes, t.next
	return r, nil
}

// Next returns the next record, whose slices are valid until the next call, or io.EOF.
func (r *Reader) Next() (Record, error) { return r.next() }

// Line returns the line on which the latest record began.
func (r *Reader) Line() int { return r.in.start }

func looksLikeJSON(in *scanner) bool {
	for n := 1; n <= windowBytes; n *= 2 {
		head := in.window(n)
		if text := bytes.TrimLeft(head, " \t\r\n"); len(text) > 0 {
			return text[0] == '{'
		}
	}
	return false
}

// parseExpiry reads an RFC 3339 time, also as SQL and strftime spell it. One without a zone
// is ambiguous.
func parseExpiry(text []byte) (time.Time, error) {
	s := strings.TrimSpace(string(text))
	if s == "" {
		return time.Time{}, nil
	}
	s = strings.Replace(strings.ToUpper(s), " ", "T", 1)
	for _, zone := range []string{"Z07:00", "Z0700", "Z07"} {
		if t, err := time.Parse("2006-01-02T15:04:05"+zone, s); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("expires_at %s is not a time with a zone, such as 2030-01-31T12:00:00Z", excerpt(text))
}

// excerpt quotes the beginning of some input for a message.
func excerpt(text []byte) string {
	const most = 40
	if len(text) > most {
		return fmt.Sprintf("%q...", text[:most])
	}
	return fmt.Sprintf("%q", text)
}
