package records

import (
	"encoding/base64"
	"encoding/hex"
	"time"
	"unicode/utf8"
)

// AppendJSON appends r as one line of JSON. Equal records give equal lines, in any release.
func AppendJSON(dst []byte, r Record, useHex bool) []byte {
	dst = AppendField(append(dst, '{'), "key", r.Key, useHex)
	dst = AppendField(append(dst, ','), "value", r.Value, useHex)
	if !r.ExpiresAt.IsZero() {
		dst = append(dst, `,"expires_at":"`...)
		dst = append(r.ExpiresAt.UTC().AppendFormat(dst, time.RFC3339Nano), '"')
	}
	return append(dst, "}\n"...)
}

// AppendField appends one member of an object: "name" if data is plain text, and otherwise
// "name_base64"; with useHex, always "name_hex".
func AppendField(dst []byte, name string, data []byte, useHex bool) []byte {
	dst = append(append(dst, '"'), name...)
	switch {
	case useHex:
		dst = hex.AppendEncode(append(dst, `_hex":"`...), data)
	case !plainText(data):
		dst = base64.StdEncoding.AppendEncode(append(dst, `_base64":"`...), data)
	default:
		dst = append(dst, `":"`...)
		for _, c := range data {
			if e := escapes[c]; e != 0 {
				dst = append(dst, '\\', e)
			} else {
				dst = append(dst, c)
			}
		}
	}
	return append(dst, '"')
}

var escapes = [256]byte{'"': '"', '\\': '\\', '\n': 'n', '\r': 'r', '\t': 't'}

// plainText reports whether data is UTF-8 with nothing that could steer a terminal or split a
// line once escaped. The list is fixed, since Unicode's tables change with the Go release.
func plainText(data []byte) bool {
	for len(data) > 0 {
		r, size := utf8.DecodeRune(data)
		switch {
		case r < ' ' && escapes[r] == 0,
			r >= 0x7f && r <= 0x9f,
			r >= 0x2028 && r <= 0x202e, // line separators and bidirectional overrides
			r >= 0x2066 && r <= 0x2069, // bidirectional isolates
			r == utf8.RuneError && size == 1:
			return false
		}
		data = data[size:]
	}
	return true
}
