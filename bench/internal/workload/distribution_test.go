package workload

import (
	"math"
	"testing"
)

const (
	testSeed  = 20240607
	testDraws = 400_000
)

// shares returns how often each of n ids is drawn.
func shares(t *testing.T, m Mix, n uint64) []float64 {
	t.Helper()
	t.Logf("seed %d", testSeed)
	c := newChooser(m)
	c.Seed(testSeed, 1)
	c.space = n
	got := make([]float64, n)
	for range testDraws {
		got[c.draw(&c, n)] += 1.0 / testDraws
	}
	return got
}

func sum(values []float64) (total float64) {
	for _, v := range values {
		total += v
	}
	return total
}

// near allows five standard deviations of a share that is counted over testDraws.
func near(t *testing.T, what string, got, want float64) {
	t.Helper()
	if slack := 5*math.Sqrt(want*(1-want)/testDraws) + 1e-9; !(math.Abs(got-want) <= slack) {
		t.Errorf("%s: share %.5f, want %.5f within %.5f", what, got, want, slack)
	}
}

// zipfianBelow is the chance of a rank below k, from inverting the published formula.
func zipfianBelow(k, n uint64, theta float64) float64 {
	zetaN := zetaSum(n, theta)
	if k <= 2 {
		return zetaSum(k, theta) / zetaN
	}
	eta := (1 - math.Pow(2/float64(n), 1-theta)) / (1 - zetaSum(2, theta)/zetaN)
	return (math.Pow(float64(k)/float64(n), 1-theta) - 1 + eta) / eta
}

func TestDistributionsFollowTheirFormulas(t *testing.T) {
	const n = 10_000
	selfSimilar := func(h float64) func(uint64) float64 {
		return func(k uint64) float64 { return math.Pow(float64(k)/n, math.Log(1-h)/math.Log(h)) }
	}
	for name, c := range map[string]struct {
		mix   Mix
		below func(k uint64) float64
	}{
		"uniform":          {Mix{Distribution: Uniform}, func(k uint64) float64 { return float64(k) / n }},
		"sequential":       {Mix{Distribution: Sequential}, func(k uint64) float64 { return float64(k) / n }},
		"self-similar 0.2": {Mix{Distribution: SelfSimilar, Skew: 0.2}, selfSimilar(0.2)},
		"self-similar 0.5": {Mix{Distribution: SelfSimilar, Skew: 0.5}, selfSimilar(0.5)},
		"zipfian 0":        {Mix{Distribution: Zipfian}, func(k uint64) float64 { return float64(k) / n }},
		"zipfian 0.2":      {Mix{Distribution: Zipfian, Skew: 0.2}, func(k uint64) float64 { return zipfianBelow(k, n, 0.2) }},
		"zipfian 0.99":     {Mix{Distribution: Zipfian, Skew: 0.99}, func(k uint64) float64 { return zipfianBelow(k, n, 0.99) }},
		"latest":           {Mix{Distribution: Latest, Skew: 0.99}, func(k uint64) float64 { return 1 - zipfianBelow(n-k, n, 0.99) }},
		"hotspot": {Mix{Distribution: Hotspot, Skew: 0.8, HotData: 0.1}, func(k uint64) float64 {
			return 0.8*float64(min(k, 1000))/1000 + 0.2*float64(max(k, 1000)-1000)/9000
		}},
	} {
		t.Run(name, func(t *testing.T) {
			got := shares(t, c.mix, n)
			for _, k := range []uint64{1, 2, 10, 400, 2000, 5000, 9000, n - 1} {
				near(t, "lower ids", sum(got[:k]), c.below(k))
			}
		})
	}
}

func TestZetaMatchesItsSumAndYCSBsConstant(t *testing.T) {
	for _, theta := range []float64{0, 0.2, 0.99} {
		z := newZipfian(theta)
		for _, n := range []uint64{1, zetaHead, zetaHead + 1, 100_000} {
			if got, want := z.zeta(n), zetaSum(n, theta); math.Abs(got/want-1) > 1e-9 {
				t.Errorf("zeta(%d, %g) = %v, want %v", n, theta, got, want)
			}
		}
	}
	z := newZipfian(YCSBSkew)
	if got := z.zeta(scrambledItems); math.Abs(got-26.46902820178302) > 1e-8 {
		t.Errorf("zeta(10^10) = %v", got)
	}
}

func TestScrambledZipfianHashesTheHottestRanks(t *testing.T) {
	const n = 100_000
	got := shares(t, Mix{Distribution: Scrambled, Skew: YCSBSkew}, n)
	near(t, "rank 0", got[fnvHash(0)%n], 1/26.469)
	near(t, "rank 1", got[fnvHash(1)%n], math.Pow(2, -YCSBSkew)/26.469)
}

func TestDrawsStayInRangeWithFewRecords(t *testing.T) {
	for distribution := range draws {
		c := newChooser(Mix{Distribution: distribution, Skew: 0.4, HotData: 0.2})
		c.space = 1000
		for n := uint64(1); n < 45; n++ {
			for range 200 {
				if id := c.draw(&c, n); id >= n {
					t.Fatalf("%s drew %d of %d", distribution, id, n)
				}
			}
		}
	}
}

func TestETCHasThreeSizesAndDrawsLargeItemsEvenly(t *testing.T) {
	d := Dataset{ETC: true}
	var tiny, small, large float64
	for id := range uint64(testDraws) {
		switch size := d.valueSize(id); {
		case !d.ValidSize(size):
			t.Fatalf("id %d has size %d", id, size)
		case size <= 13:
			tiny++
		case size <= 300:
			small++
		default:
			large++
		}
	}
	near(t, "tiny", tiny/testDraws, 0.40)
	near(t, "small", small/testDraws, 0.55)
	near(t, "large", large/testDraws, 0.05)

	got := shares(t, Mix{Distribution: ETC, Skew: YCSBSkew}, 2000)
	near(t, "hottest item", got[0], 0.95*zipfianBelow(1, 1900, YCSBSkew))
	near(t, "first large item", got[19], 0.05/100)
	near(t, "last large item", got[1999], 0.05/100)
}
