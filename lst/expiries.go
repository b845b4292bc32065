package lst

import "math/bits"

// expiries is a histogram of a tree's expiring bytes, by the logarithm of their time to live.
type expiries struct {
	now     int64
	total   int64
	buckets [64]struct{ bytes, latest int64 }
}

func (e *expiries) add(expiry int64, bytes int) {
	bucket := &e.buckets[bits.Len64(uint64(max(expiry, e.now)-e.now))&63]
	bucket.bytes, bucket.latest = bucket.bytes+int64(bytes), max(bucket.latest, expiry)
	e.total += int64(bytes)
}

// median returns a time by which half of the expiring bytes have expired, and their total.
// A rewrite at that time leaves at most half as many, so few rewrites remove them all.
func (e *expiries) median() (due, total int64) {
	var sum int64
	for _, bucket := range e.buckets {
		if sum += bucket.bytes; sum > 0 && 2*sum >= e.total {
			return max(bucket.latest, 1), e.total
		}
	}
	return 0, 0
}
