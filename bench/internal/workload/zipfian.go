package workload

import "math"

// zipfian draws ranks from 0 by the method of Gray et al., as PiBench and YCSB do.
type zipfian struct {
	theta, alpha float64
	second       float64 // 1 + 0.5^theta, which is also zeta(2)
	head         float64 // zeta(zetaHead)
	items        uint64  // what zetaN and eta are for
	zetaN, eta   float64
}

// zetaHead terms of zeta are summed, and the rest come from the Euler-Maclaurin formula,
// so that setting up costs the same for any number of items.
const zetaHead = 256

func newZipfian(theta float64) zipfian {
	return zipfian{theta: theta, alpha: 1 / (1 - theta), second: zetaSum(2, theta), head: zetaSum(zetaHead, theta)}
}

func zetaSum(n uint64, theta float64) float64 {
	sum := 0.0
	for i := range n {
		sum += math.Pow(float64(i+1), -theta)
	}
	return sum
}

func (z *zipfian) zeta(n uint64) float64 {
	if n <= zetaHead {
		return zetaSum(n, z.theta)
	}
	primitive := func(x float64) float64 {
		return math.Pow(x, -z.theta) * (x*z.alpha + 0.5 - z.theta/(12*x))
	}
	return z.head + primitive(float64(n)) - primitive(zetaHead)
}

// rank maps u in [0,1) to a rank below n.
func (z *zipfian) rank(u float64, n uint64) uint64 {
	// As records are inserted, the constants follow in steps of a thousandth.
	if n < z.items || n-z.items > z.items>>10 {
		z.items, z.zetaN = n, z.zeta(n)
		z.eta = (1 - math.Pow(2/float64(n), 1-z.theta)) / (1 - z.second/z.zetaN)
	}
	switch mass := u * z.zetaN; {
	case mass < 1:
		return 0
	case mass < z.second:
		return 1
	}
	return min(uint64(float64(n)*math.Exp(z.alpha*math.Log(z.eta*u-z.eta+1))), n-1)
}
