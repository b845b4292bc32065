package records

import (
	"encoding/base64"
	"encoding/hex"
	"io"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const maxNameBytes = 256 // of a field's name, and of a time

// jsonReader reads one flat object of strings from each line.
type jsonReader struct {
	in                  *scanner
	key, value, scratch []byte

	rec                        Record
	hasKey, hasValue, hasUntil bool
}

func (j *jsonReader) next() (Record, error) {
	in := j.in
	for j.skipSpace(); in.skipLineEnd() || in.skip(byteOrderMark); {
		j.skipSpace()
	}
	in.start = in.line
	switch {
	case in.peek() == end && in.fault() == nil:
		return Record{}, io.EOF
	case in.peek() == '[':
		return Record{}, in.errorf("found a JSON array, not one object to a line; convert it with jq -c '.[]'")
	case !j.token("{"):
		return Record{}, j.expected(`an object such as {"key":"k","value":"v"} (for a table, give --format csv or tsv)`)
	}
	if err := j.object(); err != nil {
		return Record{}, err
	}
	return j.rec, nil
}

func (j *jsonReader) object() error {
	j.rec, j.hasKey, j.hasValue, j.hasUntil = Record{}, false, false, false
	for more := j.in.peek() != '}'; more; more = j.token(",") {
		if err := j.field(); err != nil {
			return err
		}
	}
	switch {
	case !j.token("}"):
		return j.expected("a comma or a closing brace")
	case !j.in.atLineEnd():
		return j.expected("the end of the line")
	case !j.hasKey:
		return j.in.errorf(`the object has no "key"`)
	case !j.hasValue:
		return j.in.errorf(`the object has no "value"`)
	}
	return nil
}

func (j *jsonReader) field() (err error) {
	if j.scratch, err = j.text(j.scratch, "field name", maxNameBytes, 1); err != nil {
		return err
	}
	if !j.token(":") {
		return j.expected("a colon")
	}
	var seen *bool
	name := strings.ToLower(string(j.scratch))
	what, encoding, _ := strings.Cut(name, "_")
	switch name {
	case "key", "key_base64", "key_hex":
		j.key, err = j.bytes(j.key, what, encoding, MaxKeyBytes)
		j.rec.Key, seen = j.key, &j.hasKey
	case "value", "value_base64", "value_hex":
		j.value, err = j.bytes(j.value, what, encoding, MaxValueBytes)
		j.rec.Value, seen = j.value, &j.hasValue
	case "expires_at":
		what, seen, err = "expiry", &j.hasUntil, j.expiry()
	default:
		return j.in.errorf("unknown field %s; the fields are key, value and expires_at, "+
			"the first two also with _base64 or _hex", excerpt(j.scratch))
	}
	if err == nil && *seen {
		return j.in.errorf("the %s is given twice", what)
	}
	*seen = true
	return err
}

func (j *jsonReader) expiry() (err error) {
	if j.token("null") {
		return nil
	}
	if j.scratch, err = j.text(j.scratch, "expiry", maxNameBytes, 1); err != nil {
		return err
	}
	if j.rec.ExpiresAt, err = parseExpiry(j.scratch); err != nil {
		return j.in.errorf("%v", err)
	}
	return nil
}

// bytes reads a key or value into buf.
func (j *jsonReader) bytes(buf []byte, what, encoding string, limit int) (_ []byte, err error) {
	if encoding == "" {
		return j.text(buf, what, limit, 1)
	}
	if j.scratch, err = j.text(j.scratch, what, limit, 2); err != nil {
		return nil, err
	}
	if encoding == "hex" {
		buf, err = hex.AppendDecode(buf[:0], j.scratch)
	} else {
		buf, err = base64.StdEncoding.AppendDecode(buf[:0], j.scratch)
	}
	switch {
	case err != nil:
		return nil, j.in.errorf("the %s %s is not %s", what, excerpt(j.scratch), encoding)
	case len(buf) > limit:
		return nil, j.in.tooLong(what, limit)
	}
	return buf, nil
}

// text reads a string into buf. It may spend up to width bytes on each of limit.
func (j *jsonReader) text(buf []byte, what string, limit, width int) ([]byte, error) {
	in := j.in
	if !in.skip(`"`) {
		return nil, j.expected("the " + what + " as a string in double quotes")
	}
	for buf = buf[:0]; ; {
		if buf = append(buf, in.run('"', '\\')...); len(buf) > limit*width {
			return nil, in.tooLong(what, limit)
		}
		switch {
		case j.token(`"`):
			return buf, in.checkUTF8(what, buf)
		case in.skip(`\`):
			r, ok := j.escape()
			if !ok {
				return nil, in.errorf("the %s has a bad escape or half a surrogate pair after %s", what, excerpt(buf))
			}
			buf = utf8.AppendRune(buf, r)
		case in.peek() < ' ':
			return nil, j.expected("the closing quote of the " + what)
		}
	}
}

// escape reads what follows a backslash.
func (j *jsonReader) escape() (rune, bool) {
	if i := strings.IndexRune(`"\/bfnrt`, rune(j.in.peek())); i >= 0 {
		j.in.advance(1)
		return rune("\"\\/\b\f\n\r\t"[i]), true
	}
	r, ok := j.codeUnit("u")
	if !ok || !utf16.IsSurrogate(r) {
		return r, ok
	}
	low, _ := j.codeUnit(`\u`)
	r = utf16.DecodeRune(r, low)
	return r, r != utf8.RuneError
}

func (j *jsonReader) codeUnit(prefix string) (rune, bool) {
	const digits = 4
	if !j.in.skip(prefix) || len(j.in.window(digits)) < digits {
		return 0, false
	}
	n, err := strconv.ParseUint(string(j.in.window(digits)[:digits]), 16, 16)
	j.in.advance(digits)
	return rune(n), err == nil
}

// token steps over text, if it comes next, and the space after it.
func (j *jsonReader) token(text string) bool {
	if !j.in.skip(text) {
		return false
	}
	j.skipSpace()
	return true
}

func (j *jsonReader) skipSpace() {
	for c := j.in.peek(); c == ' ' || c == '\t'; c = j.in.peek() {
		j.in.advance(1)
	}
}

func (j *jsonReader) expected(what string) error {
	if j.in.atLineEnd() {
		return j.in.errorf("expected %s, but the line ends; each object must be whole on one line", what)
	}
	found, _ := cutLine(j.in.window(1))
	return j.in.errorf("expected %s, found %s", what, excerpt(found))
}
