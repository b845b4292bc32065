package backup

import (
	"encoding/binary"
	"hash/crc32"
	"io"
)

// Writer encodes a stream. Its first error is final.
type Writer struct {
	dst   io.Writer
	frame []byte // room for the length, then the payload so far
	crc   uint32
	err   error
}

// NewWriter starts a stream on dst. A failure to write shows in Write or Finish.
func NewWriter(dst io.Writer) *Writer {
	w := &Writer{dst: dst, frame: make([]byte, wordBytes, maxFrameBytes+2*wordBytes)}
	w.emit(binary.LittleEndian.AppendUint32([]byte(magic), version))
	return w
}

// Write adds a record. Keys must ascend, and sizes be within the store's limits.
func (w *Writer) Write(r Record) error {
	tag := uint64(len(r.Key)) << 1
	if !r.ExpiresAt.IsZero() {
		tag |= 1
	}
	head := make([]byte, 0, 4*binary.MaxVarintLen64)
	head = binary.AppendUvarint(head, tag)
	head = binary.AppendUvarint(head, uint64(len(r.Value)))
	if tag&1 != 0 {
		head = binary.AppendVarint(head, r.ExpiresAt.Unix())
		head = binary.AppendUvarint(head, uint64(r.ExpiresAt.Nanosecond()))
	}
	w.add(head)
	w.add(r.Key)
	w.add(r.Value)
	return w.err
}

// Finish ends the stream. Without it, a Reader takes the stream for a cut one.
func (w *Writer) Finish() error {
	if len(w.frame) > wordBytes {
		w.endFrame()
	}
	w.endFrame()
	return w.err
}

func (w *Writer) add(p []byte) {
	for len(p) > 0 && w.err == nil {
		room := wordBytes + maxFrameBytes - len(w.frame)
		n := min(room, len(p))
		w.frame, p = append(w.frame, p[:n]...), p[n:]
		if n == room {
			w.endFrame()
		}
	}
}

func (w *Writer) endFrame() {
	binary.LittleEndian.PutUint32(w.frame, uint32(len(w.frame)-wordBytes))
	w.emit(w.frame)
	w.frame = w.frame[:wordBytes]
}

// emit writes p followed by the running checksum.
func (w *Writer) emit(p []byte) {
	if w.err != nil {
		return
	}
	w.crc = crc32.Update(w.crc, castagnoli, p)
	p = binary.LittleEndian.AppendUint32(p, w.crc)
	n, err := w.dst.Write(p)
	if err == nil && n < len(p) {
		err = io.ErrShortWrite
	}
	w.err = err
}
