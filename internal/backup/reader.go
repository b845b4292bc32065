package backup

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"time"
)

// Reader decodes a stream. Its first error is final.
type Reader struct {
	src     io.Reader
	offset  int64 // bytes read from src
	crc     uint32
	frame   []byte
	payload []byte // the verified part of frame that is not yet decoded
	err     error  // io.EOF once the stream has ended as it should

	started         bool
	key, prev, data []byte
}

// NewReader reads and verifies the header of the stream in src.
func NewReader(src io.Reader) (*Reader, error) {
	r := &Reader{src: src, frame: make([]byte, maxFrameBytes+2*wordBytes)}
	header := r.frame[:headerBytes]
	if r.fill(header[:len(magic)]) && string(header[:len(magic)]) != magic {
		r.err = fmt.Errorf("%w: it does not begin with %q, as a FluidKV backup does", ErrCorrupt, magic)
	}
	if r.err != nil || !r.fill(header[len(magic):]) || !r.verify(header) {
		return nil, r.err
	}
	switch v := binary.LittleEndian.Uint32(header[len(magic):]); {
	case v > version:
		return nil, fmt.Errorf("%w: its format is %d, and this release reads %d", ErrVersion, v, version)
	case v < version:
		return nil, fmt.Errorf("%w: there is no format %d", ErrCorrupt, v)
	}
	return r, nil
}

// Next returns the next record, whose slices are valid until the next call. It returns io.EOF
// only when the whole stream has been verified and nothing follows it.
func (r *Reader) Next() (Record, error) {
	if r.err != nil || len(r.payload) == 0 && !r.nextFrame() {
		return Record{}, r.err
	}
	var rec Record
	tag := r.uvarint("key length", maxKeyBytes<<1|1)
	valueBytes := r.uvarint("value length", maxValueBytes)
	if tag&1 != 0 {
		rec.ExpiresAt = r.expiry()
	}
	r.key, r.prev = r.take(r.prev, int(tag>>1)), r.key
	if r.started && bytes.Compare(r.prev, r.key) >= 0 {
		r.damaged("keys are out of order")
	}
	r.data = r.take(r.data, int(valueBytes))
	if r.err != nil {
		return Record{}, r.err
	}
	r.started = true
	rec.Key, rec.Value = r.key, r.data
	return rec, nil
}

func (r *Reader) expiry() time.Time {
	zigzag := r.uvarint("expiry", 1<<62) // more could overflow a time.Time
	nanos := r.uvarint("expiry", uint64(time.Second-1))
	t := time.Unix(int64(zigzag>>1)^-int64(zigzag&1), int64(nanos))
	if t.IsZero() {
		r.damaged("expiry is out of range")
	}
	return t
}

func (r *Reader) uvarint(what string, most uint64) uint64 {
	var buf [binary.MaxVarintLen64]byte
	for i := 0; i < len(buf) && r.more(); i++ {
		buf[i], r.payload = r.payload[0], r.payload[1:]
		if buf[i] < 0x80 {
			if v, n := binary.Uvarint(buf[:i+1]); n > 0 && v <= most {
				return v
			}
			break
		}
	}
	r.damaged(what + " is out of range")
	return 0
}

// take reads n bytes into buf, which grows only as verified bytes arrive.
func (r *Reader) take(buf []byte, n int) []byte {
	buf = buf[:0]
	for len(buf) < n && r.more() {
		part := min(n-len(buf), len(r.payload))
		if need := len(buf) + part; need > cap(buf) {
			buf = append(make([]byte, 0, min(n, 2*need)), buf...)
		}
		buf, r.payload = append(buf, r.payload[:part]...), r.payload[part:]
	}
	return buf
}

// more makes a byte of payload ready in the middle of a record, where the stream may not end.
func (r *Reader) more() bool {
	if r.err == nil && len(r.payload) == 0 && !r.nextFrame() && errors.Is(r.err, io.EOF) {
		r.err = nil
		r.damaged("the last record is incomplete")
	}
	return r.err == nil
}

func (r *Reader) nextFrame() bool {
	if !r.fill(r.frame[:wordBytes]) {
		return false
	}
	n := binary.LittleEndian.Uint32(r.frame)
	if n > maxFrameBytes {
		return r.damaged("frame length is out of range")
	}
	frame := r.frame[:n+2*wordBytes]
	if !r.fill(frame[wordBytes:]) || !r.verify(frame) {
		return false
	}
	if n == 0 {
		if _, r.err = io.ReadFull(r.src, r.frame[:1]); r.err == nil {
			r.damaged("more data follows its end")
		}
		return false
	}
	r.payload = frame[wordBytes : wordBytes+n]
	return true
}

func (r *Reader) fill(p []byte) bool {
	n, err := io.ReadFull(r.src, p)
	r.offset += int64(n)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return r.damaged("it is cut short")
	}
	r.err = err
	return err == nil
}

// verify checks p, which ends with the running checksum.
func (r *Reader) verify(p []byte) bool {
	end := len(p) - wordBytes
	r.crc = crc32.Update(r.crc, castagnoli, p[:end])
	return r.crc == binary.LittleEndian.Uint32(p[end:]) || r.damaged("checksum mismatch")
}

// damaged records the cause, unless an earlier one stands, and returns false.
func (r *Reader) damaged(cause string) bool {
	if r.err == nil {
		r.err = fmt.Errorf("%w: %s, after %d bytes", ErrCorrupt, cause, r.offset)
	}
	return false
}
