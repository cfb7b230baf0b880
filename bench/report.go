package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/quota/quota/internal/text"
)

// A result is a contender's samples: one for each round, at each GOMAXPROCS.
type result struct {
	contender
	byThreads map[int][]sample
}

type results []result

func medianOf(samples []sample, of func(sample) float64) float64 {
	values := make([]float64, len(samples))
	for i, s := range samples {
		values[i] = of(s)
	}
	slices.Sort(values)
	return values[len(values)/2]
}

func rateOf(s sample) float64 { return s.rate }

// threads returns the GOMAXPROCS at which the contender is fastest.
func (r result) threads() int {
	return slices.MaxFunc(slices.Collect(maps.Keys(r.byThreads)), func(a, b int) int {
		return cmp.Compare(medianOf(r.byThreads[a], rateOf), medianOf(r.byThreads[b], rateOf))
	})
}

func (r result) best() []sample { return r.byThreads[r.threads()] }

func (r result) median(of func(sample) float64) float64 { return medianOf(r.best(), of) }

func (r result) rate() float64 { return r.median(rateOf) }

func (r result) micros(of func(sample) time.Duration) float64 {
	return r.median(func(s sample) float64 { return float64(of(s)) / float64(time.Microsecond) })
}

// rounded returns a rate with three significant digits.
func rounded(rate float64) string {
	unit := math.Pow(10, max(math.Floor(math.Log10(rate))-2, 0))
	return text.Count(int64(math.Round(rate/unit) * unit))
}

func (all results) printTable(out io.Writer) {
	fmt.Fprintln(out, "| contender | per second | GOMAXPROCS | p50 ms | p99 ms | allocations | client µs | Redis µs | client MiB |")
	fmt.Fprintln(out, "|---|--:|--:|--:|--:|--:|--:|--:|--:|")
	for _, r := range all {
		fmt.Fprintf(out, "| %s | %s | %d | %.2f | %.2f | %.1f | %.1f | %.1f | %.0f |\n", r.name, rounded(r.rate()), r.threads(),
			r.micros(func(s sample) time.Duration { return s.p50 })/1000,
			r.micros(func(s sample) time.Duration { return s.p99 })/1000,
			r.median(func(s sample) float64 { return s.allocs }),
			r.micros(func(s sample) time.Duration { return s.clientCPU }),
			r.micros(func(s sample) time.Duration { return s.redisCPU }),
			r.median(func(s sample) float64 { return float64(s.memory) / (1 << 20) }))
	}
}

func (all results) printComparisons(out io.Writer, cores int) {
	fmt.Fprintf(out, "\n| ours | against | each at its best | lowest to highest | both at GOMAXPROCS %d |\n", cores)
	fmt.Fprintln(out, "|---|---|--:|--:|--:|")
	var notes []string
	for _, c := range comparisons {
		ours, oursRan := all.named(c.ours)
		theirs, theirsRan := all.named(c.theirs)
		if !oursRan || !theirsRan {
			continue
		}
		best, unchanged := ratios(ours.best(), theirs.best(), rateOf), ratios(ours.byThreads[cores], theirs.byThreads[cores], rateOf)
		median := best[len(best)/2]
		fmt.Fprintf(out, "| %s | %s | %.2fx | %.2f to %.2f | %.2fx |\n",
			c.ours, c.theirs, median, best[0], best[len(best)-1], unchanged[len(unchanged)/2])
		if c.least > 0 {
			notes = append(notes, fmt.Sprintf("%s: %s, at least %gx of %s", map[bool]string{true: "met", false: "MISSED"}[median >= c.least], c.ours, c.least, c.theirs))
		}
	}
	for _, name := range []string{peakMix, peakMixZipf, peakMixCluster} {
		if r, ran := all.named(name); ran {
			notes = append(notes, fmt.Sprintf("%s: %.0f%% of %s operations a second", name, 100*r.rate()/servicePeak, text.Count(servicePeak)))
		}
	}
	fmt.Fprintf(out, "\n%s\n", strings.Join(notes, "\n"))
}

// printCost compares CPU times at equal GOMAXPROCS, as idle threads add to them.
func (all results) printCost(out io.Writer, name, baseName, what string, cost func(sample) time.Duration) {
	r, ran := all.named(name)
	base, baseRan := all.named(baseName)
	if !ran || !baseRan {
		return
	}
	for _, threads := range slices.Sorted(maps.Keys(r.byThreads)) {
		costs := ratios(r.byThreads[threads], base.byThreads[threads], func(s sample) float64 { return float64(cost(s)) })
		fmt.Fprintf(out, "%s: %.2fx the %s of %s, at GOMAXPROCS %d\n", name, costs[len(costs)/2], what, baseName, threads)
	}
}

// ratios divides round by round, so that a slow spell of the machine tends to
// hit both sides, and sorts the results.
func ratios(ours, theirs []sample, of func(sample) float64) []float64 {
	ratios := make([]float64, len(ours))
	for i := range ratios {
		ratios[i] = of(ours[i]) / of(theirs[i])
	}
	slices.Sort(ratios)
	return ratios
}

func (all results) named(name string) (result, bool) {
	if i := slices.IndexFunc(all, func(r result) bool { return r.name == name }); i >= 0 {
		return all[i], true
	}
	return result{}, false
}
