package records

import (
	"errors"
	"fmt"
	"io"
	"unicode/utf8"
)

const (
	windowBytes = 64 << 10
	end         = -1 // what peek gives when there is no more input, for whatever reason
)

// scanner hands out bytes and counts lines, which end with LF, CRLF or CR.
type scanner struct {
	src    io.Reader
	buf    []byte
	unread []byte
	err    error // why src has no more
	line   int
	start  int // the line on which the current record began
}

func newScanner(src io.Reader) *scanner {
	s := &scanner{src: src, buf: make([]byte, windowBytes), line: 1, start: 1}
	s.skip(byteOrderMark)
	return s
}

// window returns the input ahead: at least n bytes, unless it ends first.
func (s *scanner) window(n int) []byte {
	for len(s.unread) < n && s.err == nil {
		kept := copy(s.buf, s.unread)
		var got int
		got, s.err = s.src.Read(s.buf[kept:])
		s.unread = s.buf[:kept+got]
	}
	return s.unread
}

func (s *scanner) peek() int {
	if len(s.unread) == 0 && len(s.window(1)) == 0 {
		return end
	}
	return int(s.unread[0])
}

// advance steps over bytes that peek or window has shown.
func (s *scanner) advance(n int) { s.unread = s.unread[n:] }

// skip steps over text if it comes next.
func (s *scanner) skip(text string) bool {
	if s.peek() != int(text[0]) {
		return false
	}
	if w := s.window(len(text)); len(w) < len(text) || string(w[:len(text)]) != text {
		return false
	}
	s.advance(len(text))
	return true
}

func (s *scanner) skipLineEnd() bool {
	if s.skip("\r\n") || s.skip("\n") || s.skip("\r") {
		s.line++
		return true
	}
	return false
}

func (s *scanner) atLineEnd() bool {
	c := s.peek()
	return c == '\n' || c == '\r' || c == end
}

// run steps over and returns the buffered bytes before the first control code, a or b.
func (s *scanner) run(a, b byte) []byte {
	text := s.unread
	for i, c := range text {
		if c < ' ' || c == a || c == b {
			text = text[:i]
			break
		}
	}
	s.advance(len(text))
	return text
}

// fault returns the read error that ended the input early, once the scanner has reached it.
func (s *scanner) fault() error {
	if len(s.unread) > 0 {
		return nil
	}
	return s.readError()
}

func (s *scanner) readError() error {
	switch {
	case errors.Is(s.err, io.EOF):
		return nil
	case errors.Is(s.err, errBadUnicode):
		return &LineError{s.line, s.err.Error()}
	}
	return s.err
}

// errorf complains of the current record, unless a read error is what spoilt it.
func (s *scanner) errorf(format string, args ...any) error {
	if err := s.fault(); err != nil {
		return err
	}
	return &LineError{s.start, fmt.Sprintf(format, args...)}
}

func (s *scanner) checkUTF8(what string, text []byte) error {
	if utf8.Valid(text) {
		return nil
	}
	return s.errorf("the %s %s is not UTF-8; convert the file first, for example with iconv -f WINDOWS-1252 -t UTF-8",
		what, excerpt(text))
}

func (s *scanner) tooLong(what string, limit int) error {
	return s.errorf("the %s is too long: the limit is %d bytes", what, limit)
}
