package workload

import (
	"math"
	"math/bits"
	"math/rand/v2"
)

// Distribution says which records the operations favour.
type Distribution string

// The distributions. Skew is their one parameter.
const (
	Uniform     Distribution = "UNIFORM"
	SelfSimilar Distribution = "SELFSIMILAR"       // the first Skew of the ids gets 1-Skew of the draws
	Zipfian     Distribution = "ZIPFIAN"           // id 0 is the hottest
	Scrambled   Distribution = "SCRAMBLED_ZIPFIAN" // YCSB's zipfian: the hot ids are scattered
	Latest      Distribution = "LATEST"            // zipfian, back from the newest id
	Hotspot     Distribution = "HOTSPOT"           // the first HotData of the ids gets Skew of the draws
	Sequential  Distribution = "SEQUENTIAL"        // each thread goes round the ids from its own share on
	ETC         Distribution = "ETC"               // zipfian over tiny and small items, uniform over large ones
)

// YCSBSkew is the zipfian constant of YCSB and of the ETC mix.
const YCSBSkew = 0.99

// scrambledItems is the number of ranks that YCSB's zipfian draws among before it hashes.
const scrambledItems = 10_000_000_000

type random struct{ rand.PCG }

func (r *random) float() float64 { return float64(r.Uint64()>>11) / (1 << 53) }

func (r *random) below(n uint64) uint64 {
	high, _ := bits.Mul64(r.Uint64(), n)
	return high
}

// chooser draws ids. It holds its state by value, to stay inside its generator's padding.
type chooser struct {
	random
	draw     func(c *chooser, n uint64) uint64 // returns an id below n, which is at least 1
	zipf     zipfian
	skew     float64
	hotData  float64
	exponent float64 // of SelfSimilar
	space    uint64  // what Scrambled hashes into: fixed, so that inserts do not move the hot ids
	cursor   uint64  // of Sequential
}

func newChooser(m Mix) chooser {
	return chooser{
		draw:     draws[m.Distribution],
		zipf:     newZipfian(m.Skew),
		skew:     m.Skew,
		hotData:  m.HotData,
		exponent: math.Log(m.Skew) / math.Log(1-m.Skew),
	}
}

var draws = map[Distribution]func(c *chooser, n uint64) uint64{
	Uniform: func(c *chooser, n uint64) uint64 { return c.below(n) },
	Zipfian: func(c *chooser, n uint64) uint64 { return c.zipf.rank(c.float(), n) },
	Latest:  func(c *chooser, n uint64) uint64 { return n - 1 - c.zipf.rank(c.float(), n) },
	SelfSimilar: func(c *chooser, n uint64) uint64 {
		return min(uint64(float64(n)*math.Exp(c.exponent*math.Log(c.float()))), n-1)
	},
	Scrambled: func(c *chooser, n uint64) uint64 {
		// YCSB redraws without limit, which can take long if few records are loaded.
		for range 64 {
			if id := fnvHash(c.zipf.rank(c.float(), scrambledItems)) % c.space; id < n {
				return id
			}
		}
		return c.below(n)
	},
	Hotspot: func(c *chooser, n uint64) uint64 {
		hot := uint64(float64(n) * c.hotData)
		if hot == n || hot > 0 && c.float() < c.skew {
			return c.below(hot)
		}
		return hot + c.below(n-hot)
	},
	Sequential: func(c *chooser, n uint64) uint64 {
		c.cursor++
		return (c.cursor - 1) % n
	},
	ETC: func(c *chooser, n uint64) uint64 {
		const others = etcLargeEvery - 1
		large := n / etcLargeEvery
		if c.below(n) < large {
			return c.below(large)*etcLargeEvery + others
		}
		rank := c.zipf.rank(c.float(), n-large)
		return rank/others*etcLargeEvery + rank%others
	},
}
