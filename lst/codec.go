package lst

import (
	"bytes"
	"math"

	"github.com/fluidkv/fluidkv/internal/fault"
	"github.com/fluidkv/fluidkv/internal/keys"
	"github.com/fluidkv/fluidkv/internal/record"
	"github.com/fluidkv/fluidkv/pmem"
)

// Encode returns the tree's item in the manifest. Numbers are uvarints, and keys follow
// their length:
//
//	tier, expiry due, expiring bytes, table count, tables, span count, spans
//	table: slot, ID, value bytes, records, tombstones, units, blocks, expiring,
//	       first key, last key
//	key of a table: bytes shared with the key before it, the rest
//	span: start, end (empty is unbounded)
func (t *Tree) Encode() []byte {
	b := make([]byte, 0, 32+32*len(t.tables))
	b = record.AppendUints(b, uint64(t.Tier), uint64(t.ExpiryDue), uint64(t.ExpiringBytes), uint64(len(t.tables)))
	var key, previous []byte
	for i, table := range t.tables {
		var expiring uint64
		if table.Expiring {
			expiring = 1
		}
		b = record.AppendUints(b, uint64(table.Addr/pmem.SlotSize), table.ID, uint64(table.ValueBytes),
			uint64(table.Records), uint64(table.Tombstones), uint64(table.units), uint64(table.blocks), expiring)
		for j := range 2 {
			key, previous = t.bounds.Append(previous[:0], 2*i+j), key
			shared := keys.CommonPrefix(key, previous)
			b = record.AppendBytes(record.AppendUints(b, uint64(shared)), key[shared:])
		}
	}
	b = record.AppendUints(b, uint64(len(t.Deleted)))
	for _, s := range t.Deleted {
		b = record.AppendBytes(record.AppendBytes(b, s.Start), s.End)
	}
	return b
}

// DecodeTree is the inverse of Encode. It reads no table.
func DecodeTree(pool *pmem.Pool, id uint64, item []byte) (*Tree, error) {
	d := record.NewDecoder(item)
	t := &Tree{ID: id, pool: pool, Tier: int(d.Uint(StableTier))}
	t.ExpiryDue, t.ExpiringBytes = int64(d.Uint(math.MaxInt64)), int64(d.Uint(math.MaxInt64))
	sound := t.decodeTables(d, len(item)) && t.decodeSpans(d) && d.Done()
	if !sound {
		return nil, fault.Corruptf("the manifest's item for tree %d is malformed", id)
	}
	t.summarize()
	return t, nil
}

func (t *Tree) decodeTables(d *record.Decoder, itemSize int) bool {
	var bounds packed
	var previous []byte
	for i := range d.Count() {
		table := Table{
			Addr: pmem.Addr(d.Uint(pmem.MaxAddr/pmem.SlotSize)) * pmem.SlotSize, ID: d.Uint(math.MaxInt64),
			ValueBytes: uint32(d.Uint(math.MaxUint32)),
			Records:    uint16(d.Uint(math.MaxUint16)), Tombstones: uint16(d.Uint(math.MaxUint16)),
			units: uint16(d.Uint(maxUnits)), blocks: uint8(d.Uint(maxBlocks)), Expiring: d.Uint(1) == 1,
		}
		if table.blocks == 0 || int(table.units) <= int(table.blocks) {
			return false
		}
		for j := range 2 {
			start := len(bounds.data)
			bounds.data = append(append(bounds.data, previous[:d.Uint(uint64(len(previous)))]...), d.Bytes()...)
			bounds.close()
			key := bounds.data[start:]
			order := bytes.Compare(previous, key)
			if order > 0 || order == 0 && j == 0 && i > 0 || len(key) > min(record.MaxKey, table.Bytes()) {
				return false
			}
			previous = key
		}
		if len(bounds.data) > maxSwelling*itemSize && int64(len(bounds.data)/2) >= t.pool.Size() {
			return false
		}
		t.tables = append(t.tables, table)
	}
	t.tables, t.bounds = append([]Table(nil), t.tables...), bounds.list()
	return true
}

// Shared prefixes let a short item stand for many long keys. Beyond this factor they are
// believed only if the pool is large enough for their tables, which hold each of them too.
// Below it, the tree of a truncated pool still decodes.
const maxSwelling = 64

func (t *Tree) decodeSpans(d *record.Decoder) bool {
	for i := range d.Count() {
		s := keys.Span{Start: bytes.Clone(d.Bytes()), End: append([]byte(nil), d.Bytes()...)}
		if s.Empty() || i > 0 && keys.Below(s.Start, t.Deleted[i-1].End) {
			return false
		}
		t.Deleted = append(t.Deleted, s)
	}
	return true
}
